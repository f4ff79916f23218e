//! The scheduler decides what a worker claims and what it starts. It does no I/O and has no clock.
//!
//! A target with due deliveries stands in line for a slot. When its turn comes it starts a claim
//! that it has queued, or else keeps the slot while one is fetched. So one line decides both, and a
//! target that cannot be served soon holds no lease. Only quick targets are claimed ahead.

mod budget;
mod chains;
mod lane;
#[cfg(test)]
mod simulation;
mod target_stats;
mod turns;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use self::budget::{Budget, Part};
use self::chains::Chains;
pub(super) use self::lane::Queued;
use self::lane::{Claiming, InFlight, Lane};
pub(super) use self::target_stats::Ending;
use crate::store::{DueTarget, Lease, Responsiveness, WantedClaims};
use crate::subscription::TargetId;

/// The most claims that are queued ahead of their slots, in all and for one target.
const MAX_AHEAD: usize = 4096;
const MAX_AHEAD_PER_TARGET: usize = 2048;

/// Nothing more is claimed while this many outcomes wait for the database.
const MAX_UNRECORDED: usize = 4096;

const MAX_TARGETS_PER_REQUEST: usize = 128;

/// The most that are claimed ahead for one target at once, while others have no backlog. Fan-out may
/// have to wait for that claim, and their new events for the fan-out.
const MAX_AHEAD_PER_CLAIM: usize = 256;

/// A target that gets more than this in one claim has a backlog, even if none is left.
const LARGE_CLAIM: usize = 64;

/// How often [`Scheduler::tick`] should be called, while there are lanes.
pub(super) const TICK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The most attempts in flight.
    pub slots: usize,
    pub slots_per_target: usize,
    /// A claim that has waited longer is released, since its subscription may have changed.
    pub max_wait: Duration,
}

impl Limits {
    /// The most claims that are ever held at once, from being asked for until being recorded.
    pub fn max_held(&self) -> usize {
        MAX_AHEAD + MAX_UNRECORDED + 2 * self.slots
    }
}

/// Which of two pairs of claiming and recording services a target uses. Targets with a backlog make
/// large, slow batches. They use `Bulk`, so that the others never wait for those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Prompt,
    Bulk,
}

impl Flow {
    pub const BOTH: [Self; 2] = [Self::Prompt, Self::Bulk];

    fn of<C>(lane: &Lane<C>) -> Self {
        if lane.has_backlog { Self::Bulk } else { Self::Prompt }
    }
}

/// How the outcome of an attempt should be recorded.
pub(super) struct Recording {
    pub flow: Flow,
    /// Whether its target has other claims to go on with, so that it can wait for a larger batch.
    pub can_wait: bool,
    /// Its target's responsiveness, if that has changed.
    pub responsiveness: Option<Responsiveness>,
    /// Whether the next delivery of its series should be leased along with it, which saves a claim.
    /// A target with a backlog has older ones to go on with.
    pub wants_successor: bool,
}

/// The claims in each stage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counts {
    asked: usize,
    queued: usize,
    in_flight: usize,
    unrecorded: usize,
}

pub(super) struct Scheduler<C> {
    limits: Limits,
    lanes: BTreeMap<TargetId, Lane<C>>,
    slots: Budget,
    bytes: Budget,
    counts: Counts,
    /// The lanes that have got a slot or a claim, and may now be able to start an attempt.
    startable: VecDeque<TargetId>,
    /// The lanes that want claims, for each flow.
    listed: [VecDeque<TargetId>; 2],
    /// The quick lanes with a backlog, which share [`MAX_AHEAD`].
    draining: BTreeSet<TargetId>,
    handlers: BTreeSet<TargetId>,
    chains: Chains,
    released: Vec<(C, Flow)>,
    is_stopped: bool,
}

impl<C> Scheduler<C> {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            lanes: BTreeMap::new(),
            slots: Budget::of_slots(limits.slots),
            bytes: Budget::of_bytes(),
            counts: Counts::default(),
            startable: VecDeque::new(),
            listed: Default::default(),
            draining: BTreeSet::new(),
            handlers: BTreeSet::new(),
            chains: Chains::default(),
            released: Vec::new(),
            is_stopped: false,
        }
    }

    pub fn has_lanes(&self) -> bool {
        !self.lanes.is_empty()
    }

    /// Whether it holds no claim and knows of nothing to claim.
    pub fn is_idle(&self) -> bool {
        self.counts == Counts::default() && self.lanes.values().all(Lane::is_idle)
    }

    /// Notes that a target has due deliveries.
    pub fn found(&mut self, target: &DueTarget) {
        self.lanes.entry(target.id).or_insert_with(|| Lane::new(target));
        if target.is_handler {
            self.handlers.insert(target.id);
        }
        self.found_again(target.id);
    }

    /// The same for a target that has a lane. Says whether it has one.
    pub fn found_again(&mut self, target: TargetId) -> bool {
        let Some(lane) = self.lanes.get_mut(&target) else { return false };
        if !std::mem::replace(&mut lane.is_due, true) {
            self.update(target);
        }
        true
    }

    /// What to ask the store for next. [`claimed`](Self::claimed) must follow for each target.
    pub fn next_request(&mut self, flow: Flow) -> Vec<WantedClaims> {
        let mut request = Vec::new();
        while request.len() < MAX_TARGETS_PER_REQUEST
            && self.room_for_claims() > 0
            && let Some(target) = self.listed[flow as usize].pop_front()
        {
            if let Some(lane) = self.lanes.get_mut(&target)
                && lane.claiming == Claiming::AwaitingRequest
            {
                lane.claiming = Claiming::No;
                request.extend(self.ask(target));
            }
        }
        // The handlers of one event run in order only if they are held together.
        if request.iter().any(|wanted| self.handlers.contains(&wanted.target)) {
            for target in self.handlers.clone() {
                request.extend(self.ask(target));
            }
        }
        request
    }

    fn room_for_claims(&self) -> usize {
        if self.counts.unrecorded >= MAX_UNRECORDED {
            return 0;
        }
        MAX_AHEAD + self.limits.slots - self.counts.queued - self.counts.asked
    }

    fn lookahead_per_target(&self) -> usize {
        (MAX_AHEAD / self.draining.len().max(1)).min(MAX_AHEAD_PER_TARGET)
    }

    fn ask(&mut self, target: TargetId) -> Option<WantedClaims> {
        let room = self.room_for_claims();
        let most_ahead = self.lookahead_per_target();
        let all_drain = self.lanes.len() == self.draining.len();
        let most_at_once = if all_drain { MAX_AHEAD } else { MAX_AHEAD_PER_CLAIM };
        let lane = self.lanes.get_mut(&target).filter(|lane| lane.can_claim())?;
        let mut ahead = lane.lookahead(most_ahead);
        if self.handlers.contains(&target) {
            ahead = ahead.max(self.limits.slots_per_target.saturating_sub(lane.slots_taken()));
        }
        // Claiming ahead leaves room for every slot to be filled.
        let room_ahead = room.saturating_sub(self.limits.slots);
        let ahead = ahead.saturating_sub(lane.queue.len()).min(room_ahead).min(most_at_once);
        let count = (lane.slots.len() + ahead).min(room);
        if count == 0 {
            return None;
        }
        lane.is_due = false;
        lane.claiming = Claiming::Asked(count);
        self.counts.asked += count;
        let wanted = WantedClaims { target, count, held: lane.held() };
        self.update(target);
        Some(wanted)
    }

    /// Takes the answer to a request, for one target. `has_more` says that due deliveries are left.
    pub fn claimed(&mut self, target: TargetId, claims: Vec<Queued<C>>, has_more: bool) {
        let Some(lane) = self.lanes.get_mut(&target) else { return };
        if let Claiming::Asked(count) = std::mem::replace(&mut lane.claiming, Claiming::No) {
            self.counts.asked -= count;
        }
        // One that got nothing though more is due is held back by its circuit breaker, and asking
        // again at once would not help.
        lane.is_due |= has_more && !claims.is_empty();
        lane.has_backlog = has_more || claims.len() > LARGE_CLAIM;
        lane.awaited_bytes = None;
        self.enqueue(target, claims);
    }

    /// Takes the deliveries that were leased along with outcomes, before those are
    /// [`recorded`](Self::recorded). Nothing has kept room for them, so they may have to be released.
    pub fn take_successors(&mut self, target: TargetId, claims: Vec<Queued<C>>) {
        let fits = claims.len() <= self.room_for_claims();
        self.lanes.entry(target).and_modify(|lane| lane.is_halted |= !fits);
        self.enqueue(target, claims);
    }

    fn enqueue(&mut self, target: TargetId, claims: Vec<Queued<C>>) {
        let Some(lane) = self.lanes.get_mut(&target) else { return };
        self.counts.queued += claims.len();
        for queued in claims {
            if let Some(depth) = queued.key_depth {
                self.chains.add(queued.lease, depth);
            }
            lane.queue.push_back(queued);
        }
        if lane.is_halted || self.is_stopped {
            self.release_queue(target);
        }
        self.update(target);
        self.startable.push_back(target);
    }

    /// The next claim to attempt, which counts as in flight from now on.
    pub fn next_start(&mut self, now: Instant) -> Option<C> {
        loop {
            if let Some(&target) = self.startable.front() {
                let started = self.start(target, now);
                self.update(target);
                if started.is_some() {
                    return started;
                }
                self.startable.pop_front();
            } else if let Some((target, grant)) = self.bytes.grant() {
                self.lanes.get_mut(&target)?.bytes = Some(grant);
                self.update(target);
            } else {
                let (target, grant) = self.slots.grant()?;
                self.lanes.get_mut(&target)?.slots.push(grant);
                self.startable.push_back(target);
            }
        }
    }

    fn start(&mut self, target: TargetId, now: Instant) -> Option<C> {
        self.release_if_stale(target, now);
        self.update(target);
        let lane = self.lanes.get_mut(&target).filter(|lane| !lane.slots.is_empty())?;
        let queued = lane.queue.pop_front()?;
        let slot = lane.slots.pop()?;
        lane.in_flight.push(InFlight {
            lease: queued.lease,
            began: now,
            slot,
            bytes: lane.bytes.take(),
        });
        lane.stats.attempt_began(now);
        self.counts.queued -= 1;
        self.counts.in_flight += 1;
        Some(queued.claim)
    }

    /// Takes the end of an attempt, or with `None` one that was never sent.
    /// [`recorded`](Self::recorded) must follow.
    pub fn finished(
        &mut self,
        lease: Lease,
        ending: Option<Ending>,
        now: Instant,
    ) -> Option<Recording> {
        let lane = self.lanes.get_mut(&lease.target)?;
        let index = lane.in_flight.iter().position(|attempt| attempt.lease == lease)?;
        let attempt = lane.in_flight.swap_remove(index);
        self.slots.give_back(lane.member, [attempt.slot]);
        self.bytes.give_back(lane.member, attempt.bytes);
        lane.unrecorded += 1;
        self.counts.in_flight -= 1;
        self.counts.unrecorded += 1;
        if let Some(ending) = ending {
            lane.stats.attempt_ended(ending, attempt.began, now);
            lane.is_halted |= lane.stats.will_be_held(ending.signal);
        }
        let goes_on = !lane.is_halted && !self.is_stopped && lane.stats.is_quick();
        let recording = Recording {
            // The handlers of one event run in order only if they are claimed together.
            wants_successor: goes_on && !lane.has_backlog && !self.handlers.contains(&lease.target),
            flow: Flow::of(lane),
            can_wait: lane.has_backlog && !lane.is_halted && !lane.queue.is_empty(),
            responsiveness: lane.stats.take_change(),
        };
        if lane.is_halted {
            self.release_queue(lease.target);
        }
        self.update(lease.target);
        Some(recording)
    }

    /// Notes that the store has these outcomes, and that `still_due` are targets with more to claim.
    pub fn recorded(&mut self, leases: &[Lease], still_due: &[TargetId]) {
        let mut changed = BTreeSet::from_iter(still_due.iter().copied());
        for lease in leases {
            let Some(lane) = self.lanes.get_mut(&lease.target) else { continue };
            lane.unrecorded -= 1;
            lane.is_halted &= lane.unrecorded > 0;
            self.counts.unrecorded -= 1;
            self.chains.remove(*lease);
            changed.insert(lease.target);
        }
        for target in still_due {
            self.lanes.entry(*target).and_modify(|lane| lane.is_due = true);
        }
        if !changed.is_disjoint(&self.handlers) {
            changed.extend(&self.handlers);
        }
        for target in changed {
            self.update(target);
        }
    }

    /// The claims that are to be given back unattempted. [`recorded`](Self::recorded) must follow.
    pub fn take_released(&mut self) -> Vec<(C, Flow)> {
        std::mem::take(&mut self.released)
    }

    /// Lets time pass: quick targets may turn slow, old claims are released, and idle lanes are forgotten.
    pub fn tick(&mut self, now: Instant) {
        let changed: Vec<_> = self
            .lanes
            .iter_mut()
            .filter_map(|(target, lane)| {
                let has_aged = lane.stats.age(!lane.in_flight.is_empty(), now);
                (has_aged || !lane.queue.is_empty()).then_some(*target)
            })
            .collect();
        for target in changed {
            self.release_if_stale(target, now);
            self.update(target);
        }
        self.lanes.retain(|_, lane| !lane.is_idle() || lane.stats.has_just_answered());
        self.handlers.retain(|target| self.lanes.contains_key(target));
    }

    /// From now on nothing is claimed or started, and every claim that has not started is released.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        for target in Vec::from_iter(self.lanes.keys().copied()) {
            self.release_queue(target);
            self.update(target);
        }
    }

    fn release_if_stale(&mut self, target: TargetId, now: Instant) {
        let oldest = self.lanes.get(&target).and_then(|lane| lane.queue.front());
        if oldest.is_some_and(|queued| now > queued.claimed_at + self.limits.max_wait) {
            self.release_queue(target);
        }
    }

    fn release_queue(&mut self, target: TargetId) {
        let Some(lane) = self.lanes.get_mut(&target).filter(|lane| !lane.queue.is_empty()) else {
            return;
        };
        lane.awaited_bytes = lane.bytes_needed();
        // A claim before the release is recorded would pass these deliveries over.
        lane.is_halted = true;
        lane.unrecorded += lane.queue.len();
        self.counts.queued -= lane.queue.len();
        self.counts.unrecorded += lane.queue.len();
        let flow = Flow::of(lane);
        self.released.extend(lane.queue.drain(..).map(|queued| (queued.claim, flow)));
    }

    /// Brings a lane's grants and its places in the lines in step with what it needs now.
    fn update(&mut self, target: TargetId) {
        let waits_for_bytes = self.lanes.get(&target).is_some_and(Lane::lacks_bytes);
        if waits_for_bytes && self.counts.queued > MAX_AHEAD {
            self.release_queue(target);
        }
        self.update_bytes(target);
        self.update_slots(target);
        self.update_listing(target);
    }

    fn update_bytes(&mut self, target: TargetId) {
        let Some(lane) = self.lanes.get_mut(&target) else { return };
        if self.is_stopped {
            lane.is_due = false;
        }
        if !lane.is_due && !lane.is_asking() && !lane.is_halted {
            lane.awaited_bytes = None;
        }
        let needed = lane.bytes_needed();
        let unfit = lane.bytes.take_if(|grant| needed.is_none_or(|needed| needed > grant.amount));
        self.bytes.give_back(lane.member, unfit);
        let may_use = |part| part == Part::Any || lane.stats.is_quick();
        self.bytes.want(lane.member, lane.bytes_wanted(), may_use);
    }

    fn update_slots(&mut self, target: TargetId) {
        let Some(lane) = self.lanes.get_mut(&target) else { return };
        let can_use_slots = match lane.queue.front() {
            Some(Queued { lease, key_depth, .. }) => {
                let must_wait = key_depth.is_some_and(|depth| self.chains.must_wait(*lease, depth));
                !must_wait && !lane.lacks_bytes()
            }
            None => lane.can_claim(),
        };
        let awaits_claim = lane.queue.is_empty() && lane.is_asking();
        if !can_use_slots && !awaits_claim {
            self.slots.give_back(lane.member, lane.slots.drain(..));
        }
        let taken = lane.slots_taken();
        let wanted = (can_use_slots && taken < self.limits.slots_per_target).then_some(1);
        let may_use = |part| lane.stats.may_use(part, taken, lane.has_backlog);
        self.slots.want(lane.member, wanted, may_use);
    }

    fn update_listing(&mut self, target: TargetId) {
        let most_ahead = self.lookahead_per_target();
        let Some(lane) = self.lanes.get_mut(&target) else { return };
        if lane.stats.is_quick() && lane.has_backlog && !lane.is_idle() {
            self.draining.insert(target);
        } else {
            self.draining.remove(&target);
        }
        // Topping up a queue that is half full would make for small batches.
        let runs_low = lane.queue.len() * 2 < lane.slots.len() + lane.lookahead(most_ahead);
        if lane.claiming == Claiming::No && lane.can_claim() && runs_low {
            lane.claiming = Claiming::AwaitingRequest;
            self.listed[Flow::of(lane) as usize].push_back(target);
        }
    }
}
