//! The work queue: what a worker asks of the database, and what it gets back.
#![allow(missing_docs)]

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use uuid::Uuid;

use super::{AttemptRow, StoreFuture};
use crate::clock::Micros;
use crate::event::{EventId, NewEvent, SeriesKey, StoredEvent};
use crate::subscription::breaker::{BreakerOptions, TargetSignal};
use crate::subscription::router::Router;
use crate::subscription::{SubscriptionRow, TargetId, TargetRow};

/// An event whose payload has at most this many bytes comes with its claim. A larger one is read
/// when its attempt starts, so that claims which wait take little memory.
pub const SMALL_PAYLOAD: usize = 4096;

/// The calls of a worker, in the order in which an event meets them.
pub trait WorkQueue: Send + Sync {
    /// Turns the oldest events of the next tenants into deliveries. One worker does this at a time.
    fn fan_out(
        &self,
        memory: Arc<Mutex<FanOutMemory>>,
        reason: WakeReason,
    ) -> StoreFuture<FanOutResult>;

    /// Finds active targets of these `kinds` that have had deliveries to claim since a time `after`.
    fn survey(&self, kinds: Arc<[String]>, after: Micros) -> StoreFuture<Survey>;

    /// Whether due deliveries to such a target wait only for its rate limit.
    fn is_rate_limited(&self, kinds: Arc<[String]>) -> StoreFuture<bool>;

    /// Leases due deliveries.
    fn claim(&self, request: Arc<ClaimRequest>) -> StoreFuture<ClaimResult>;

    /// Those of the events that exist and are not damaged.
    fn events(&self, ids: Vec<EventId>) -> StoreFuture<HashMap<EventId, LoadedEvent>>;

    /// Extends the leases that are still held, to `length` from now.
    fn renew(&self, leases: Vec<Lease>, length: Micros) -> StoreFuture<()>;

    /// Stores the outcomes whose lease is still held, and may lease their successors.
    fn record(
        &self,
        outcomes: Arc<Vec<Outcome>>,
        options: RecordOptions,
    ) -> StoreFuture<RecordResult>;

    /// Does one small batch of each kind of maintenance, and says where to go on.
    fn maintain(
        &self,
        retention: Micros,
        from: MaintenanceCursor,
    ) -> StoreFuture<MaintenanceCursor>;
}

/// An event, or the error with which the database refused to read it.
pub type LoadedEvent = Result<Arc<StoredEvent>, String>;

/// Why a worker makes a call, which says whether it expects to find work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeReason {
    /// It only checks. The store looks before it locks, so that an idle worker takes no lock.
    Poll,
    /// It has been told that there is work.
    Notified,
}

/// What one worker's fan-outs leave for each other. Losing it costs only time.
#[derive(Default)]
pub struct FanOutMemory {
    pub router: Router,
    /// The tenant after which the next fan-out starts, unless all have had their turn.
    pub last_tenant: Option<String>,
    /// When a fan-out last found events of more than one tenant.
    pub last_shared_at: Option<Instant>,
    /// Whether the last fan-out was only for the tenants that had no backlog.
    pub has_left_out_backlogs: bool,
    /// The tenants whose first event the database refused to fan out.
    pub stuck: BTreeMap<String, StuckTenant>,
}

pub struct StuckTenant {
    pub reason: String,
    /// It is passed over until then.
    pub retry_at: Instant,
}

#[derive(Default)]
pub struct FanOutResult {
    /// Whether events may remain.
    pub more: bool,
    /// Whether it made subscriptions expire, or gave deliveries to a disabled target.
    pub needs_maintenance: bool,
    /// Those of the targets that got deliveries.
    pub openings: Openings,
    /// Why some tenant's events cannot be fanned out.
    pub fault: Option<String>,
}

/// Some of the targets that have deliveries to claim.
#[derive(Default)]
pub struct Survey {
    pub targets: Vec<DueTarget>,
    /// It has all that opened up to this time. If that is before `now`, there may be more.
    pub until: Micros,
    /// The database's time.
    pub now: Micros,
    /// When the first target opens that is not open yet.
    pub next_open_at: Option<Micros>,
}

/// A target that has deliveries to claim, with what decides its turn.
pub struct DueTarget {
    pub id: TargetId,
    pub tenant: String,
    pub owner: Option<String>,
    pub is_handler: bool,
    pub responsiveness: Responsiveness,
}

/// How a target's last attempt went, whatever the answer was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Responsiveness {
    Unknown,
    Quick,
    Slow,
    /// It timed out.
    Silent,
}

/// What a worker asks of a claim.
pub struct ClaimRequest {
    pub wanted: Vec<WantedClaims>,
    /// How long the leases last.
    pub lease: Micros,
    /// How long a dead target is left alone after one of its deliveries is claimed as a probe.
    pub probe_interval: Micros,
}

#[derive(Clone, Copy, Debug)]
pub struct WantedClaims {
    pub target: TargetId,
    /// The most to claim.
    pub count: usize,
    /// How many the worker has already, which the circuit breaker may limit.
    pub held: usize,
}

#[derive(Default)]
pub struct ClaimResult {
    pub batches: Vec<ClaimBatch>,
    pub openings: Openings,
    /// The targets whose claim the database refused, each with its error.
    pub refused: HashMap<TargetId, String>,
}

#[derive(Clone, Copy)]
pub struct RecordOptions {
    pub breaker: BreakerOptions,
    /// How long the lease of a successor lasts.
    pub lease: Micros,
}

#[derive(Default)]
pub struct RecordResult {
    /// The deliveries that it has leased, each the next in the series of an outcome.
    pub successors: Vec<ClaimBatch>,
    pub openings: Openings,
    /// Whether it sent `thorn.*` events.
    pub has_sent_events: bool,
    /// Whether one of the targets is disabled or deleted, so that maintenance should clear its queue.
    pub has_disabled: bool,
    /// The targets that have died, come back or been disabled, each as it is now.
    pub changed_targets: Vec<TargetRow>,
}

impl RecordResult {
    /// Adds that of a later call.
    pub fn extend(&mut self, later: Self) {
        self.successors.extend(later.successors);
        self.openings.extend(later.openings);
        self.has_sent_events |= later.has_sent_events;
        self.has_disabled |= later.has_disabled;
        self.changed_targets.extend(later.changed_targets);
    }
}

/// When the targets that a call has changed next have deliveries to claim.
#[derive(Default)]
pub struct Openings {
    /// Those that have some now.
    pub due: Vec<TargetId>,
    /// When the first of the others will.
    pub next_open_at: Option<Micros>,
    /// The database's time.
    pub now: Micros,
}

impl Openings {
    /// Adds those of a later call.
    pub fn extend(&mut self, later: Self) {
        self.due.extend(later.due);
        self.next_open_at = self.next_open_at.into_iter().chain(later.next_open_at).min();
        self.now = self.now.max(later.now);
    }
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
    pub series: Option<SeriesPlace>,
}

/// Where a delivery stands among the unfinished ones of its series to its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SeriesPlace {
    pub key: SeriesKey,
    /// Those behind it have higher ones.
    pub place: i64,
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
    /// `None` if its payload is larger than [`SMALL_PAYLOAD`], or its row cannot be read.
    pub event: Option<Arc<StoredEvent>>,
    /// Of the payload, in bytes.
    pub size: usize,
    /// When it fell due. If it is released unattempted, it gets this time back and so keeps its
    /// place.
    pub due_at: Micros,
    /// Its attempts so far.
    pub attempts: u32,
    /// Its failures since it was made or last replayed.
    pub failures: u32,
}

impl Claim {
    /// The outcome that gives it back unattempted.
    pub(crate) fn release(&self) -> Outcome {
        Outcome {
            lease: self.lease,
            disposition: Disposition::Released(self.due_at),
            attempts: self.attempts,
            failures: self.failures,
            retries_left: None,
            attempt: None,
            address: None,
            signal: None,
            responsiveness: None,
            failure_event: None,
            wants_successor: false,
        }
    }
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
    /// How long its retries would still go on, if it is to be retried.
    pub retries_left: Option<Micros>,
    /// `None` if the claim was released unattempted.
    pub attempt: Option<AttemptRow>,
    /// Where the attempt went, as [`TargetRow::address`] had it.
    pub address: Option<Arc<str>>,
    /// What the attempt tells the circuit breaker of its target.
    pub signal: Option<TargetSignal>,
    /// Its target's responsiveness, if that has changed.
    pub responsiveness: Option<Responsiveness>,
    /// `thorn.delivery.failed`, to be sent if this outcome is stored.
    pub failure_event: Option<Box<NewEvent>>,
    /// Whether the worker would take the next delivery of the series with no claim of its own.
    pub wants_successor: bool,
}

impl Outcome {
    /// The outcome to store for `target` as it is now.
    ///
    /// An answer speaks only for the address that gave it. If the target has another one by now, a
    /// delivery that was accepted stays so, and any other is due again with no retry used up.
    pub fn for_target(&self, target: &TargetRow) -> Cow<'_, Self> {
        if self.address.as_deref().is_none_or(|address| address == target.address) {
            return Cow::Borrowed(self);
        }
        let mut outcome =
            Self { signal: None, responsiveness: None, failure_event: None, ..self.clone() };
        if self.disposition != Disposition::Delivered {
            outcome.disposition = Disposition::RetryIn(0);
            outcome.failures -= 1;
        }
        Cow::Owned(outcome)
    }
}

/// How far a round of maintenance has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct MaintenanceCursor {
    /// The last event that the purge has looked at.
    pub event: EventId,
    /// The next, if it has too many deliveries for one batch, with the last target looked at.
    pub target: Option<(EventId, TargetId)>,
    /// When the purge last started from the oldest event, to look at those that it had to keep.
    pub started_at: Micros,
    /// The id from which the purge of pins goes on, for saved changes and for events.
    pub pins: [i64; 2],
    /// Whether there is more to do right now.
    pub more: bool,
}
