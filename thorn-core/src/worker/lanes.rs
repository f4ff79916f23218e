//! The claims that a worker holds, in a lane for each target, and which of them starts next.
//!
//! A lane holds as many claims as its target gets through in about a tenth of a second. So a fast
//! target is claimed in large batches, and a slow one ties up no more than it has in flight.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::WorkerOptions;
use super::attempt::OpenTarget;
use super::scheduler::chains::Chains;
use crate::store::{Claim, Disposition, Lease, Outcome, TargetCapacity, WorkerCapacity};
use crate::subscription::TargetId;
use crate::subscription::breaker::{DEAD_AFTER, TargetSignal};

const LOOKAHEAD_MICROS: f64 = 100_000.0;
const MAX_PER_LANE: usize = 1024;
const MAX_QUEUED: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

pub(super) struct QueuedClaim {
    pub to: Arc<OpenTarget>,
    pub claim: Claim,
    claimed_at: Instant,
}

#[derive(Default)]
struct Lane {
    queue: VecDeque<QueuedClaim>,
    in_flight: usize,
    /// Its outcomes that the store does not have yet.
    unrecorded: usize,
    bytes: usize,
    /// A moving average of its attempts' durations, in microseconds.
    latency: Option<f64>,
    /// Attempts in a row that found the target down. The stored circuit breaker counts them too,
    /// but only once they are recorded.
    strikes: i64,
    /// The target is dead, gone or has asked for a pause. Nothing starts until its outcomes are
    /// recorded, after which its stored circuit breaker decides.
    halted: bool,
}

impl Lane {
    fn is_unused(&self) -> bool {
        self.queue.is_empty() && self.in_flight == 0 && self.unrecorded == 0
    }
}

/// What a worker needs to give a claim back, and the memory that the claim takes.
struct HeldClaim {
    due_at: i64,
    attempts: u32,
    failures: u32,
    bytes: usize,
}

pub(super) struct Lanes {
    lanes: HashMap<TargetId, Lane>,
    /// The lanes with claims to start, in the order in which they get their turn.
    turns: VecDeque<TargetId>,
    /// Every claim that has no outcome yet.
    held: HashMap<Lease, HeldClaim>,
    /// Outcomes that wait to be recorded.
    pub outcomes: Vec<Outcome>,
    chains: Chains,
    in_flight: usize,
    bytes: usize,
    max_in_flight: usize,
    max_per_target: usize,
    /// A claim that has waited longer is given back, since its subscription may have changed.
    max_wait: Duration,
}

impl Lanes {
    pub fn new(options: &WorkerOptions) -> Self {
        Self {
            lanes: HashMap::new(),
            turns: VecDeque::new(),
            held: HashMap::new(),
            outcomes: Vec::new(),
            chains: Chains::default(),
            in_flight: 0,
            bytes: 0,
            max_in_flight: options.max_in_flight,
            max_per_target: options.max_in_flight_per_target.min(options.max_in_flight),
            max_wait: (options.lease / 2).min(Duration::from_secs(5)),
        }
    }

    /// The claims that have no outcome yet.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn queued(&self) -> usize {
        self.held.len() - self.in_flight
    }

    pub fn leases(&self) -> Vec<Lease> {
        self.held.keys().copied().chain(self.outcomes.iter().map(|outcome| outcome.lease)).collect()
    }

    /// How much more the lanes can take.
    pub fn capacity(&self) -> WorkerCapacity {
        let room_in = |lane: &Lane| {
            // How many attempts, one after another, the target answers within the lookahead.
            let rounds =
                lane.latency.map_or(1.0, |latency| (LOOKAHEAD_MICROS / latency.max(1.0)).max(1.0));
            let window = ((self.max_per_target as f64 * rounds) as usize)
                .min(MAX_PER_LANE.max(self.max_per_target));
            // Topping up a lane that is half full would make for small batches.
            let full = lane.halted || lane.queue.len() * 2 > window;
            let held = lane.queue.len() + lane.in_flight;
            TargetCapacity {
                free: if full { 0 } else { window.saturating_sub(held) },
                held,
                bytes: lane.bytes,
            }
        };
        WorkerCapacity {
            lanes: self.lanes.iter().map(|(target, lane)| (*target, room_in(lane))).collect(),
            new_lane: self.max_per_target,
            total: MAX_QUEUED.saturating_sub(self.queued()),
            bytes: MAX_BYTES.saturating_sub(self.bytes),
        }
    }

    /// Queues the claims of one target. `asked_at` is when the call that leased them began, so
    /// their age is never underestimated.
    pub fn add(&mut self, target: TargetId, to: OpenTarget, claims: Vec<Claim>, asked_at: Instant) {
        let to = Arc::new(to);
        let lane = self.lanes.entry(target).or_default();
        if lane.queue.is_empty() {
            self.turns.push_back(target);
        }
        for claim in claims {
            let bytes = claim.event.as_ref().map_or(0, |event| event.payload.len());
            self.bytes += bytes;
            lane.bytes += bytes;
            if let Some(depth) = to.key_depth() {
                self.chains.add(claim.lease, depth);
            }
            self.held.insert(
                claim.lease,
                HeldClaim {
                    due_at: claim.due_at,
                    attempts: claim.attempts,
                    failures: claim.failures,
                    bytes,
                },
            );
            lane.queue.push_back(QueuedClaim { to: to.clone(), claim, claimed_at: asked_at });
        }
        if lane.halted {
            self.release_queue(target);
        }
    }

    /// The next claim that may start, which counts as in flight from now on.
    pub fn start_next(&mut self) -> Option<QueuedClaim> {
        for _ in 0..self.turns.len() {
            let free = self.max_in_flight.checked_sub(self.in_flight).filter(|free| *free > 0)?;
            let contended = self.lanes.len() > 1;
            let target = self.turns.pop_front()?;
            let lane = self.lanes.get_mut(&target)?;
            // While there are other lanes, one starts an attempt only if it has fewer in flight
            // than there are free slots. Targets that hang therefore cannot take every slot.
            let may_start =
                lane.in_flight < self.max_per_target && (!contended || lane.in_flight < free);
            let is_held_up = |queued: &QueuedClaim| {
                queued
                    .to
                    .key_depth()
                    .is_some_and(|depth| self.chains.must_wait(queued.claim.lease, depth))
            };
            let queued = lane.queue.pop_front_if(|first| may_start && !is_held_up(first));
            if !lane.queue.is_empty() {
                self.turns.push_back(target);
            }
            match queued {
                Some(queued) if queued.claimed_at.elapsed() > self.max_wait => {
                    self.release(queued.claim.lease);
                    self.release_queue(target);
                    return self.start_next();
                }
                Some(queued) => {
                    lane.in_flight += 1;
                    self.in_flight += 1;
                    return Some(queued);
                }
                None => {}
            }
        }
        None
    }

    /// Takes the outcome of an attempt that was in flight.
    pub fn finish(&mut self, outcome: Outcome) {
        let target = outcome.lease.target;
        let lane = self.lanes.entry(target).or_default();
        lane.in_flight -= 1;
        self.in_flight -= 1;
        if let Some(attempt) = &outcome.attempt {
            let took = attempt.duration as f64;
            lane.latency = Some(lane.latency.map_or(took, |average| 0.9 * average + 0.1 * took));
        }
        match outcome.signal {
            Some(TargetSignal::Accepted | TargetSignal::Refused) => lane.strikes = 0,
            Some(TargetSignal::Down) => lane.strikes += 1,
            Some(TargetSignal::SlowDown(_) | TargetSignal::Gone) => lane.halted = true,
            Some(TargetSignal::FailedAgain) | None => {}
        }
        if lane.strikes >= DEAD_AFTER {
            lane.halted = true;
            lane.strikes = 0;
        }
        let halted = lane.halted;
        self.push_outcome(outcome);
        if halted {
            self.release_queue(target);
        }
    }

    /// Notes that the store has `outcomes`.
    pub fn recorded(&mut self, outcomes: &[Outcome]) {
        for outcome in outcomes {
            let lane = self.lanes.entry(outcome.lease.target).or_default();
            self.chains.remove(outcome.lease);
            lane.unrecorded -= 1;
            lane.halted &= lane.unrecorded > 0;
        }
    }

    /// Forgets the lanes that hold nothing.
    pub fn prune(&mut self) {
        self.lanes.retain(|_, lane| !lane.is_unused());
    }

    /// Gives back every claim that has not started.
    pub fn release_queued(&mut self) {
        for target in std::mem::take(&mut self.turns) {
            self.release_queue(target);
        }
    }

    /// Gives back every claim. The attempts in flight must have been stopped.
    pub fn release_all(&mut self) {
        self.release_queued();
        self.in_flight = 0;
        for lease in self.held.keys().copied().collect::<Vec<_>>() {
            self.release(lease);
        }
    }

    fn release_queue(&mut self, target: TargetId) {
        self.turns.retain(|other| *other != target);
        for queued in std::mem::take(&mut self.lanes.entry(target).or_default().queue) {
            self.release(queued.claim.lease);
        }
    }

    fn release(&mut self, lease: Lease) {
        if let Some(&HeldClaim { due_at, attempts, failures, .. }) = self.held.get(&lease) {
            let disposition = Disposition::Released(due_at);
            self.push_outcome(Outcome {
                lease,
                disposition,
                attempts,
                failures,
                attempt: None,
                signal: None,
                failure_event: None,
            });
        }
    }

    fn push_outcome(&mut self, outcome: Outcome) {
        let bytes = self.held.remove(&outcome.lease).map_or(0, |held| held.bytes);
        let lane = self.lanes.entry(outcome.lease.target).or_default();
        self.bytes -= bytes;
        lane.bytes -= bytes;
        lane.unrecorded += 1;
        self.outcomes.push(outcome);
    }
}
