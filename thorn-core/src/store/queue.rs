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

/// Whether the caller expects work. A poll looks first, so that an idle worker takes no lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeReason {
    Poll,
    Notified,
}

/// What a worker asks of a fan-out.
pub struct FanOutRequest {
    pub reason: WakeReason,
    /// The most events.
    pub limit: usize,
    /// Which of the new deliveries to lease at once.
    pub claim: ClaimRequest,
    /// Whether to stop at the event for which the worker has no more room.
    pub keeps_pace: bool,
}

#[derive(Default)]
pub struct FanOutResult {
    /// Whether events may remain.
    pub more: bool,
    /// Whether an event ended subscriptions, which clean-up should now delete.
    pub closed: bool,
    /// The number of events, if it stopped for lack of room.
    pub stopped_at: Option<usize>,
    /// The deliveries that were leased as they were made, and the database's time.
    pub batches: Vec<ClaimBatch>,
    pub now: Micros,
}

/// What a worker asks for.
#[derive(Clone, Debug)]
pub struct ClaimRequest {
    /// The kinds of target that the worker has a transport for.
    pub kinds: Arc<[String]>,
    pub capacity: WorkerCapacity,
    pub lease: Micros,
    pub probe_interval: Micros,
}

/// How many more deliveries a worker can take.
#[derive(Clone, Debug)]
pub struct WorkerCapacity {
    /// For the targets that it has had deliveries of lately.
    pub lanes: HashMap<TargetId, TargetCapacity>,
    /// For any other target.
    pub new_lane: usize,
    pub total: usize,
    /// Of payloads. A lane that holds none may exceed it by one.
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

#[derive(Clone, Copy, Debug)]
pub struct TargetCapacity {
    pub free: usize,
    pub held: usize,
    /// Of the payloads that it holds.
    pub bytes: usize,
}

#[derive(Default)]
pub struct ClaimResult {
    pub batches: Vec<ClaimBatch>,
    /// The database's time.
    pub now: Micros,
    /// Whether due deliveries were left for want of room in this one call.
    pub more: bool,
    /// Whether due deliveries were left for want of room in their lanes.
    pub behind: bool,
    /// How long until a delivery that is not due yet will be.
    pub next_due: Option<Micros>,
    /// Whether due deliveries wait only for a rate limit.
    pub paced: bool,
}

/// Claimed deliveries of one target, with the subscription as it is now.
pub struct ClaimBatch {
    pub subscription: SubscriptionRow,
    pub target: TargetRow,
    pub claims: Vec<Claim>,
}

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

pub struct Claim {
    pub lease: Lease,
    /// `None` if the event's row is gone.
    pub event: Option<Arc<StoredEvent>>,
    /// When it fell due. A release puts it back there.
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

pub struct Outcome {
    pub lease: Lease,
    pub next: Disposition,
    /// The delivery's counts from now on, as in [`Claim`].
    pub attempts: u32,
    pub failures: u32,
    pub attempt: Option<AttemptRow>,
    pub signal: Option<TargetSignal>,
    /// The event that reports a final failure.
    pub notice: Option<Box<NewEvent>>,
}

/// How far a round of clean-up has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct MaintenanceCursor {
    /// The last event that the purge has looked at.
    pub event: EventId,
    /// When the purge starts over, for the events that it had to leave.
    pub restart_at: Micros,
    /// Whether there is more to do right now.
    pub more: bool,
}
