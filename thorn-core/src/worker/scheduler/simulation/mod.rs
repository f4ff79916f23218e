//! The scheduler against a seeded model of a store and of receivers, on virtual time.
//!
//! Its bounds are checked at every step, from what it hands out and not from its own counts.

mod scenarios;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::budget::{BYTES, BYTES_PER_TARGET};
use super::{Ending, Flow, Limits, MAX_AHEAD, Queued, Scheduler, TICK};
use crate::event::EventId;
use crate::store::{DueTarget, Lease, LeaseToken, Responsiveness, SMALL_PAYLOAD, WantedClaims};
use crate::subscription::TargetId;
use crate::subscription::breaker::{BreakerOptions, CircuitBreaker, TargetSignal};

const LIMITS: Limits = Limits { slots: 256, slots_per_target: 32, max_wait: seconds(5) };
const TIMEOUT: Duration = seconds(3);
/// How long a claim or a record takes.
const CALL: Duration = millis(5);

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Behaviour {
    /// It accepts after about this long.
    Answers(Duration),
    Refuses,
    Hangs,
    /// It hangs until then, and is fast afterwards.
    Recovers(Duration),
    /// It is fast until then, and hangs afterwards.
    Stalls(Duration),
}

const FAST: Behaviour = Behaviour::Answers(millis(10));
const SLOW: Behaviour = Behaviour::Answers(seconds(2));

#[derive(Clone, Copy)]
struct Spec {
    tenant: usize,
    owner: usize,
    behaviour: Behaviour,
    stored: Responsiveness,
    size: usize,
    /// How many deliveries it has at the start.
    backlog: usize,
}

impl Spec {
    fn new(behaviour: Behaviour, backlog: usize) -> Self {
        Self { tenant: 0, owner: 0, behaviour, stored: Responsiveness::Unknown, size: 200, backlog }
    }

    fn quick(self) -> Self {
        Self { stored: Responsiveness::Quick, ..self }
    }
}

/// A target, as its receiver and the tables see it.
struct Target {
    spec: Spec,
    breaker: CircuitBreaker,
    /// When each unclaimed delivery fell due.
    due: VecDeque<Duration>,
    in_flight: usize,
    /// How long each delivery waited for its attempt.
    waits: Vec<Duration>,
    accepted: usize,
}

#[derive(Clone, Copy)]
struct Claim {
    lease: Lease,
    due_at: Duration,
}

enum Step {
    Arrives(usize),
    Claimed(Flow, Vec<WantedClaims>),
    Ends(Claim, Ending),
    Recorded(Claim, Option<Ending>),
    Reopens(usize),
    Tick,
}

struct World {
    scheduler: Scheduler<Claim>,
    targets: Vec<Target>,
    random: fastrand::Rng,
    epoch: Instant,
    now: Duration,
    agenda: BinaryHeap<Reverse<(Duration, u64)>>,
    steps: BTreeMap<u64, Step>,
    last_id: u64,
    is_claiming: [bool; 2],
    /// Claims that have been handed to the scheduler, and neither started nor released.
    queued: usize,
    in_flight: usize,
    bytes: usize,
    most_in_flight: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut world = Self {
            scheduler: Scheduler::new(LIMITS),
            targets: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
            epoch: Instant::now(),
            now: Duration::ZERO,
            agenda: BinaryHeap::new(),
            steps: BTreeMap::new(),
            last_id: 0,
            is_claiming: [false; 2],
            queued: 0,
            in_flight: 0,
            bytes: 0,
            most_in_flight: 0,
        };
        world.after(TICK, Step::Tick);
        world
    }

    fn add(&mut self, spec: Spec) -> usize {
        self.targets.push(Target {
            spec,
            breaker: CircuitBreaker::default(),
            due: vec![self.now; spec.backlog].into(),
            in_flight: 0,
            waits: Vec::new(),
            accepted: 0,
        });
        let index = self.targets.len() - 1;
        self.survey(index);
        index
    }

    /// Adds a target that gets `count` deliveries, one after each `gap`.
    fn add_trickle(&mut self, spec: Spec, count: u32, gap: Duration) -> usize {
        let index = self.add(spec);
        (1..=count).for_each(|number| self.after(gap * number, Step::Arrives(index)));
        index
    }

    fn after(&mut self, wait: Duration, step: Step) {
        self.last_id += 1;
        self.agenda.push(Reverse((self.now + wait, self.last_id)));
        self.steps.insert(self.last_id, step);
    }

    fn micros(&self) -> i64 {
        self.now.as_micros() as i64
    }

    /// Whether the target has deliveries to claim. If its breaker holds them, it is looked at again.
    fn is_open(&mut self, index: usize) -> bool {
        let target = &self.targets[index];
        let wait = target.breaker.claimable_at() - self.micros();
        let has_due = !target.due.is_empty();
        if has_due && wait > 0 {
            self.after(Duration::from_micros(wait as u64), Step::Reopens(index));
        }
        has_due && wait <= 0
    }

    fn survey(&mut self, index: usize) {
        if self.is_open(index) {
            let spec = self.targets[index].spec;
            self.scheduler.found(&DueTarget {
                id: TargetId(index as i64),
                tenant: spec.tenant.to_string(),
                owner: Some(spec.owner.to_string()),
                is_handler: false,
                responsiveness: spec.stored,
            });
        }
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        self.obey();
        while let Some(&Reverse((at, id))) = self.agenda.peek().filter(|next| next.0.0 <= end) {
            self.agenda.pop();
            self.now = at;
            let step = self.steps.remove(&id).unwrap();
            self.take(step);
            self.obey();
        }
        self.now = end;
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Arrives(index) => {
                self.targets[index].due.push_back(self.now);
                self.survey(index);
            }
            Step::Reopens(index) => {
                if self.targets[index].breaker.claimable_at() <= self.micros() {
                    self.survey(index);
                }
            }
            Step::Claimed(flow, request) => {
                self.is_claiming[flow as usize] = false;
                request.into_iter().for_each(|wanted| self.claim(wanted));
            }
            Step::Ends(claim, ending) => self.end(claim, ending),
            Step::Recorded(claim, ending) => self.record(claim, ending),
            Step::Tick => {
                self.scheduler.tick(self.epoch + self.now);
                self.after(TICK, Step::Tick);
            }
        }
    }

    /// Does all that the scheduler asks for, and checks its bounds.
    fn obey(&mut self) {
        while let Some(claim) = self.scheduler.next_start(self.epoch + self.now) {
            self.start(claim);
        }
        for flow in Flow::BOTH {
            if !self.is_claiming[flow as usize] {
                let request = self.scheduler.next_request(flow);
                if !request.is_empty() {
                    self.is_claiming[flow as usize] = true;
                    self.after(CALL, Step::Claimed(flow, request));
                }
            }
        }
        for (claim, _) in self.scheduler.take_released() {
            self.queued -= 1;
            self.after(CALL, Step::Recorded(claim, None));
        }
        assert!(self.in_flight <= LIMITS.slots, "{} in flight", self.in_flight);
        assert!(self.bytes <= BYTES, "{} bytes in flight", self.bytes);
        assert!(self.queued <= MAX_AHEAD + LIMITS.slots, "{} queued", self.queued);
        self.most_in_flight = self.most_in_flight.max(self.in_flight);
    }

    fn claim(&mut self, WantedClaims { target: id, count, held }: WantedClaims) {
        let index = id.0 as usize;
        let now = self.micros();
        let target = &mut self.targets[index];
        let count = target.breaker.claimable(count, held, 0, now).min(target.due.len());
        if count > 0 {
            target.breaker.note_claimed(count, 0, now, BreakerOptions::defaults().probe_interval);
        }
        let mut claims = Vec::new();
        for due_at in target.due.drain(..count) {
            self.last_id += 1;
            let event = EventId(self.last_id as i64);
            let lease = Lease { event, target: id, token: LeaseToken(0), series: None };
            claims.push(Queued {
                lease,
                size: target.spec.size,
                key_depth: None,
                claimed_at: self.epoch + self.now,
                claim: Claim { lease, due_at },
            });
        }
        self.queued += count;
        let has_more = self.is_open(index);
        self.scheduler.claimed(id, claims, has_more);
    }

    fn start(&mut self, claim: Claim) {
        let target = &mut self.targets[claim.lease.target.0 as usize];
        target.waits.push(self.now - claim.due_at);
        target.in_flight += 1;
        assert!(target.in_flight <= LIMITS.slots_per_target);
        assert!(target.in_flight * large(target.spec.size) <= BYTES_PER_TARGET);
        self.queued -= 1;
        self.in_flight += 1;
        self.bytes += large(target.spec.size);
        let answer =
            |took: Duration, signal| Ending { took, timed_out: false, signal: Some(signal) };
        let ending = match target.spec.behaviour {
            Behaviour::Answers(usual) => {
                answer(usual.mul_f64(0.8 + 0.4 * self.random.f64()), TargetSignal::Accepted)
            }
            Behaviour::Refuses => answer(millis(10), TargetSignal::Refused),
            Behaviour::Recovers(at) if self.now >= at => answer(millis(10), TargetSignal::Accepted),
            Behaviour::Stalls(at) if self.now < at => answer(millis(10), TargetSignal::Accepted),
            Behaviour::Hangs | Behaviour::Recovers(_) | Behaviour::Stalls(_) => {
                Ending { took: TIMEOUT, timed_out: true, signal: Some(TargetSignal::Down) }
            }
        };
        self.after(ending.took, Step::Ends(claim, ending));
    }

    fn end(&mut self, claim: Claim, ending: Ending) {
        let target = &mut self.targets[claim.lease.target.0 as usize];
        target.in_flight -= 1;
        self.in_flight -= 1;
        self.bytes -= large(target.spec.size);
        let recording =
            self.scheduler.finished(claim.lease, Some(ending), self.epoch + self.now).unwrap();
        target.spec.stored = recording.responsiveness.unwrap_or(target.spec.stored);
        self.after(CALL, Step::Recorded(claim, Some(ending)));
    }

    fn record(&mut self, claim: Claim, ending: Option<Ending>) {
        let index = claim.lease.target.0 as usize;
        let now = self.micros();
        let target = &mut self.targets[index];
        match ending.and_then(|ending| ending.signal) {
            None => target.due.push_front(claim.due_at),
            Some(signal) => {
                target.breaker.observe(signal, now, BreakerOptions::defaults());
                target.accepted += usize::from(signal == TargetSignal::Accepted);
                // Only a target that will recover is retried, so that every backlog has an end.
                let will_recover = matches!(target.spec.behaviour, Behaviour::Recovers(_));
                if will_recover && signal != TargetSignal::Accepted {
                    self.after(seconds(60), Step::Arrives(index));
                }
            }
        }
        let still_due = Vec::from_iter(self.is_open(index).then_some(claim.lease.target));
        self.scheduler.recorded(&[claim.lease], &still_due);
    }

    #[track_caller]
    fn longest_wait(&self, index: usize, deliveries: usize) -> Duration {
        let waits = &self.targets[index].waits;
        assert_eq!(waits.len(), deliveries, "attempts of target {index}");
        *waits.iter().max().unwrap()
    }

    fn accepted(&self, is_counted: impl Fn(&Spec) -> bool) -> usize {
        let counted = self.targets.iter().filter(|target| is_counted(&target.spec));
        counted.map(|target| target.accepted).sum()
    }

    /// Runs until all is done, and checks that nothing was passed over or is still held.
    fn finish(&mut self) {
        while !self.scheduler.is_idle() || self.steps.len() > 1 {
            assert!(self.now < seconds(3600), "the work never ends");
            self.run_for(seconds(1));
        }
        self.run_for(seconds(11));
        for (index, Target { spec, due, accepted, .. }) in self.targets.iter().enumerate() {
            assert!(due.is_empty(), "target {index} was left with {}", due.len());
            let accepts = !matches!(spec.behaviour, Behaviour::Hangs | Behaviour::Refuses);
            assert!(!accepts || *accepted >= spec.backlog, "target {index} lost deliveries");
        }
        assert!(!self.scheduler.has_lanes() && self.scheduler.draining.is_empty());
        assert!(self.scheduler.slots.is_unused() && self.scheduler.bytes.is_unused());
    }
}

fn large(size: usize) -> usize {
    if size > SMALL_PAYLOAD { size.min(BYTES_PER_TARGET) } else { 0 }
}
