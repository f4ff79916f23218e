//! Mixes of targets for the simulation, each with the fairness that the scheduler must show.

use super::*;

/// One claim of its own, and at worst the end of the one before.
const PROMPTLY: Duration = millis(50);

#[test]
fn ten_thousand_mixed_targets_keep_the_bounds_and_delay_no_healthy_one() {
    for seed in 0..2 {
        let mut world = World::new(seed);
        for _ in 0..10_000 {
            let random = &mut world.random;
            let spec = match random.u8(..10) {
                0..=2 => Spec::new(Behaviour::Hangs, 3),
                3 => Spec::new(Behaviour::Recovers(seconds(random.u64(1..60))), 3),
                4..=5 => Spec::new(SLOW, 2),
                6 => Spec::new(Behaviour::Refuses, 3).quick(),
                _ => Spec::new(FAST, random.usize(1..8)).quick(),
            };
            // Half of them are in tenant 0, and half of those belong to its owner 0.
            let tenant = if random.bool() { 0 } else { random.usize(1..50) };
            let owner = if random.bool() { 0 } else { random.usize(1..20) };
            let size = if random.u8(..100) == 0 { random.usize(5000..3 << 20) } else { 200 };
            world.add(Spec { tenant, owner, size, ..spec });
        }
        // By then the quick targets, which take turns with a healthy one as its equals, are done.
        world.run_for(seconds(10));
        let healthy = world.add_trickle(Spec::new(FAST, 0).quick(), 60, millis(500));
        let seldom = world.add_trickle(Spec::new(FAST, 0).quick(), 2, seconds(15));
        let large = Spec { size: 1 << 20, ..Spec::new(FAST, 0).quick() };
        let large = world.add_trickle(large, 10, seconds(3));
        let newcomer = world.add(Spec { tenant: 99, ..Spec::new(FAST, 1) });
        world.run_for(seconds(31));
        assert!(world.in_flight >= LIMITS.slots * 5 / 8, "the others are no longer in the way");
        assert!(world.longest_wait(healthy, 60) < PROMPTLY);
        assert!(world.longest_wait(seldom, 2) < PROMPTLY);
        assert!(world.longest_wait(large, 10) < PROMPTLY);
        assert!(world.longest_wait(newcomer, 1) < TIMEOUT);
        world.finish();
    }
}

#[test]
fn a_new_target_waits_for_one_round_of_its_owner_and_not_for_other_owners() {
    let mut world = World::new(0);
    for _ in 0..2000 {
        world.add(Spec::new(Behaviour::Hangs, 3));
    }
    world.run_for(seconds(1));
    let sibling = world.add(Spec::new(FAST, 1));
    let other_owner = world.add(Spec { owner: 1, ..Spec::new(FAST, 1) });
    let other_tenant = world.add(Spec { tenant: 1, ..Spec::new(FAST, 1) });
    while world.targets[sibling].waits.is_empty() {
        world.run_for(millis(100));
    }
    let attempts: usize = world.targets[..2000].iter().map(|target| target.waits.len()).sum();
    assert!(attempts <= 2000 + 2 * LIMITS.slots, "{attempts}");
    assert!(world.longest_wait(other_owner, 1) < PROMPTLY);
    assert!(world.longest_wait(other_tenant, 1) < PROMPTLY);
}

#[test]
fn tenants_and_owners_get_equal_shares_however_many_targets_they_have() {
    let mut world = World::new(0);
    for (tenant, owner, targets) in [(0, 0, 2000), (0, 1, 10), (1, 0, 10)] {
        for _ in 0..targets {
            world.add(Spec { tenant, owner, ..Spec::new(SLOW, 500) });
        }
    }
    world.run_for(seconds(60));
    let share = |tenant, owner| {
        let own = world.accepted(|spec| (spec.tenant, spec.owner) == (tenant, owner));
        100 * own / world.accepted(|_| true)
    };
    let shares = [share(0, 0), share(0, 1), share(1, 0)];
    let is_fair = shares.iter().zip([25, 25, 50]).all(|(share, fair)| share.abs_diff(fair) <= 4);
    assert!(is_fair, "{shares:?}");
}

#[test]
fn a_target_without_a_backlog_does_not_wait_for_the_turns_of_those_with_one() {
    let mut world = World::new(0);
    for _ in 0..1000 {
        world.add(Spec::new(Behaviour::Answers(millis(700)), 50).quick());
    }
    world.run_for(seconds(10));
    world.targets.iter_mut().for_each(|target| target.accepted = 0);
    let healthy = world.add_trickle(Spec::new(FAST, 0).quick(), 20, millis(500));
    world.run_for(seconds(11));
    assert!(world.longest_wait(healthy, 20) < PROMPTLY);
    let served = world.targets[..1000].iter().map(|target| target.accepted);
    let (least, most) = (served.clone().min().unwrap(), served.max().unwrap());
    assert!(most <= least + 2, "from {least} to {most}");
}

#[test]
fn a_busy_target_goes_on_when_thousands_that_were_quick_begin_to_hang() {
    let mut world = World::new(0);
    let healthy = world.add_trickle(Spec::new(FAST, 0).quick(), 60, millis(500));
    world.run_for(seconds(1));
    for _ in 0..2000 {
        world.add(Spec::new(Behaviour::Hangs, 3).quick());
    }
    let seldom = Spec { owner: 1, ..Spec::new(FAST, 0).quick() };
    let seldom = world.add_trickle(seldom, 2, seconds(12));
    world.run_for(seconds(30));
    assert!(world.longest_wait(healthy, 60) < PROMPTLY);
    assert!(world.longest_wait(seldom, 2) < PROMPTLY);
}

#[test]
fn a_busy_target_goes_on_when_a_few_others_that_have_just_answered_stall_on_a_burst() {
    let mut world = World::new(0);
    let healthy = world.add_trickle(Spec::new(FAST, 0).quick(), 50, millis(100));
    for _ in 0..12 {
        let index = world.add(Spec::new(Behaviour::Stalls(seconds(1)), 1).quick());
        (0..32).for_each(|_| world.after(millis(1050), Step::Arrives(index)));
    }
    world.run_for(seconds(6));
    assert!(world.longest_wait(healthy, 50) < PROMPTLY);
}

#[test]
fn a_fast_target_drains_almost_as_quickly_beside_hanging_ones() {
    let drained = |hanging| {
        let mut world = World::new(0);
        for _ in 0..hanging {
            world.add(Spec::new(Behaviour::Hangs, 3));
        }
        world.run_for(seconds(1));
        let fast = world.add(Spec::new(FAST, 100_000).quick());
        world.run_for(seconds(4));
        world.targets[fast].accepted
    };
    let alone = drained(0);
    // One owner gets 28 of the 32 slots that are kept for quick targets.
    assert!(alone > 12_000 && drained(2000) > alone * 85 / 100, "{alone}");
}

#[test]
fn large_payloads_of_slow_targets_all_get_their_turn_within_the_budget() {
    let mut world = World::new(0);
    for index in 0..6000 {
        let size = if index == 3000 { 50 << 20 } else { 1 << 20 };
        world.add(Spec { size, ..Spec::new(SLOW, 1) });
    }
    let small = world.add_trickle(Spec::new(SLOW, 0), 5, seconds(3));
    world.finish();
    assert!(world.longest_wait(small, 5) < PROMPTLY);
}

#[test]
fn a_target_earns_attempts_by_answering_and_loses_them_by_hanging() {
    let most_in_flight_after_a_while = |behaviour| {
        let mut world = World::new(0);
        for owner in 0..16 {
            world.add(Spec { owner, ..Spec::new(behaviour, 10_000) });
        }
        world.run_for(seconds(10));
        world.most_in_flight = 0;
        world.run_for(seconds(10));
        world.most_in_flight
    };
    assert!(most_in_flight_after_a_while(SLOW) >= LIMITS.slots * 5 / 8);
    assert!(most_in_flight_after_a_while(Behaviour::Hangs) <= 16);
}

#[test]
fn successors_are_queued_while_there_is_room_and_released_beyond_that() {
    let mut world = World::new(0);
    let target = TargetId(world.add(Spec::new(FAST, 1).quick()) as i64);
    let successors = |events: std::ops::Range<usize>| {
        Vec::from_iter(events.map(|event| {
            let event = EventId(event as i64);
            let lease = Lease { event, target, token: LeaseToken(0), series: None };
            let claim = Claim { lease, due_at: Duration::ZERO };
            Queued { lease, size: 200, key_depth: None, claimed_at: world.epoch, claim }
        }))
    };
    let room = MAX_AHEAD + LIMITS.slots;
    world.scheduler.take_successors(target, successors(0..room));
    assert_eq!(world.scheduler.take_released().len(), 0);
    world.scheduler.take_successors(target, successors(room..room + 1));
    assert_eq!(world.scheduler.take_released().len(), room + 1);
}
