//! The work queue: what a worker asks of the database, and what it gets back.
#![allow(missing_docs)]

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use uuid::Uuid;

use super::{AttemptRow, StoreFuture};
use crate::clock::Micros;
use crate::event::{EventId, NewEvent, SeriesKey, StoredEvent};
use crate::subscription::breaker::{BreakerOptions, TargetSignal};
use crate::subscription::router::Router;
use crate::subscription::{SubscriptionRow, TargetId, TargetRow};

/// The calls of a worker, in the order in which an event meets them.
pub trait WorkQueue: Send + Sync {
    /// Turns the oldest committed events into deliveries. One worker does this at a time.
    fn fan_out(
        &self,
        router: Arc<Mutex<Router>>,
        request: FanOutRequest,
    ) -> StoreFuture<FanOutResult>;

    /// Leases due deliveries.
    fn claim(&self, request: ClaimRequest) -> StoreFuture<ClaimResult>;

    /// Extends the leases that are still held, to `length` from now.
    fn renew(&self, leases: Vec<Lease>, length: Micros) -> StoreFuture<()>;

    /// Stores the outcomes whose lease is still held, and counts the `thorn.*` events that this sent.
    fn record(&self, outcomes: Arc<Vec<Outcome>>, options: BreakerOptions) -> StoreFuture<usize>;

    /// Does one small batch of each kind of maintenance, and says where to go on.
    fn maintain(
        &self,
        retention: Micros,
        from: MaintenanceCursor,
    ) -> StoreFuture<MaintenanceCursor>;
}

/// Why a worker makes a call, which says whether it expects to find work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeReason {
    /// It only checks. The store looks before it locks, so that an idle worker takes no lock.
    Poll,
    /// It has been told that there is work.
    Notified,
}

/// What a worker asks of a fan-out.
pub struct FanOutRequest {
    pub reason: WakeReason,
    /// The most events to fan out.
    pub limit: usize,
    /// The new deliveries that fit this request are leased as they are made, which saves a claim.
    pub claim: ClaimRequest,
    /// Whether to stop at the event for which the worker has no more room.
    pub stops_when_full: bool,
}

#[derive(Default)]
pub struct FanOutResult {
    /// Whether events may remain.
    pub more: bool,
    /// Whether an event made subscriptions expire, which maintenance should now delete.
    pub has_expired: bool,
    /// How many events it fanned out, if it stopped early because the worker had no more room.
    pub events_before_full: Option<usize>,
    /// The deliveries that were leased as they were made.
    pub batches: Vec<ClaimBatch>,
    /// The database's time.
    pub now: Micros,
}

/// What a worker asks of a claim.
#[derive(Clone, Debug)]
pub struct ClaimRequest {
    /// The kinds of target that the worker has a transport for.
    pub kinds: Arc<[String]>,
    pub capacity: WorkerCapacity,
    /// How long the leases last.
    pub lease: Micros,
    /// How long a dead target is left alone after one of its deliveries is claimed as a probe.
    pub probe_interval: Micros,
}

/// How many more deliveries a worker can take.
#[derive(Clone, Debug)]
pub struct WorkerCapacity {
    /// The room in each lane, which is the queue that a worker keeps for a target it is sending to.
    pub lanes: HashMap<TargetId, TargetCapacity>,
    /// The room for a target that has no lane yet.
    pub new_lane: usize,
    /// The room for all targets together.
    pub total: usize,
    /// The room for payloads, in bytes. A lane that holds no payload may take one that does not
    /// fit.
    pub bytes: usize,
}

impl WorkerCapacity {
    pub fn room(&self, target: TargetId) -> TargetCapacity {
        self.lanes.get(&target).copied().unwrap_or(TargetCapacity {
            free: self.new_lane,
            held: 0,
            bytes: 0,
        })
    }
}

/// The state of one target's lane.
#[derive(Clone, Copy, Debug)]
pub struct TargetCapacity {
    /// How many more claims it can take.
    pub free: usize,
    /// How many it has, queued or in flight.
    pub held: usize,
    /// The size of their payloads.
    pub bytes: usize,
}

#[derive(Default)]
pub struct ClaimResult {
    pub batches: Vec<ClaimBatch>,
    /// The database's time.
    pub now: Micros,
    /// Whether due deliveries were left because one call takes only so many. Another should follow.
    pub more: bool,
    /// Whether any due deliveries were left, for that reason or because their lanes are full.
    pub behind: bool,
    /// How long until a delivery that is not due yet will be.
    pub next_due: Option<Micros>,
    /// Whether due deliveries wait only for a rate limit.
    pub rate_limited: bool,
}

/// Claimed deliveries of one target, with the subscription as it is now.
pub struct ClaimBatch {
    pub subscription: SubscriptionRow,
    pub target: TargetRow,
    pub claims: Vec<Claim>,
}

/// A worker's hold on one delivery, for a limited time. Only its holder can record the outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    pub event: EventId,
    pub target: TargetId,
    pub token: LeaseToken,
    /// The series in which the delivery holds later ones back.
    pub series: Option<SeriesKey>,
}

/// `thorn_deliveries.lease`: a random number that only the holder of a claim knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseToken(pub i64);

impl LeaseToken {
    /// A new token.
    pub fn random() -> Self {
        let (_timestamp, random) = Uuid::now_v7().as_u64_pair();
        Self(random as i64)
    }
}

/// A leased delivery, with what its attempt needs.
pub struct Claim {
    pub lease: Lease,
    /// `None` if the event's row is gone.
    pub event: Option<Arc<StoredEvent>>,
    /// When it fell due. If it is released unattempted, it gets this time back and so keeps its
    /// place.
    pub due_at: Micros,
    /// Its attempts so far.
    pub attempts: u32,
    /// Its failures since it was made or last replayed.
    pub failures: u32,
}

/// What becomes of a claimed delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Delivered,
    RetryIn(Micros),
    Failed,
    /// Not attempted, and due again at the given time.
    Released(Micros),
}

/// What a worker has to store about one claim.
#[derive(Clone)]
pub struct Outcome {
    pub lease: Lease,
    pub disposition: Disposition,
    /// The delivery's counts from now on, as in [`Claim`].
    pub attempts: u32,
    pub failures: u32,
    /// `None` if the claim was released unattempted.
    pub attempt: Option<AttemptRow>,
    /// What the attempt tells the circuit breaker of its target.
    pub signal: Option<TargetSignal>,
    /// `thorn.delivery.failed`, to be sent if this outcome is stored.
    pub failure_event: Option<Box<NewEvent>>,
}

/// How far a round of maintenance has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct MaintenanceCursor {
    /// The last event that the purge has looked at.
    pub event: EventId,
    /// When the purge starts again from the oldest event, to look at those that it had to keep.
    pub restart_at: Micros,
    /// Whether there is more to do right now.
    pub more: bool,
}
