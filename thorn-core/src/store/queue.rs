//! What a worker and a store pass each other.
#![allow(missing_docs)]

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use super::{SubscriptionRow, TargetRow, digest};
use crate::breaker::TargetSignal;
use crate::clock::Micros;
use crate::event::{EventFlags, NewEvent};

/// Whether the caller expects work. A poll looks first, so that an idle worker takes no lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeReason {
    Poll,
    Notified,
}

/// An event as the outbox holds it.
pub struct StoredEvent {
    pub id: i64,
    pub uuid: Uuid,
    pub name: String,
    pub tenant: String,
    pub sender: Option<String>,
    pub source: String,
    pub subject: Option<String>,
    pub series: Option<String>,
    /// Its number in a numbered series, once it has been fanned out.
    pub sequence: Option<i64>,
    pub flags: EventFlags,
    pub created_at: Micros,
    /// Empty when it was not asked for.
    pub payload: Vec<u8>,
    pub extra: Option<String>,
}

impl StoredEvent {
    /// What identifies the event's series: its tenant, source and series id.
    pub fn series_key(&self) -> Option<[u8; 16]> {
        Some(digest(&[&self.tenant, &self.source, self.series.as_deref()?]))
    }
}

/// A delivery's public id: its event's, with the target's number folded into the last 32 bits.
///
/// It needs no column and no index of its own, and is the same if a fan-out is ever repeated.
pub fn delivery_id(event: Uuid, target: i64) -> Uuid {
    Uuid::from_u128(event.as_u128() ^ u128::from(target as u32))
}

/// The lowest and highest id that the event of `delivery` can have.
pub fn event_id_range(delivery: Uuid) -> (Uuid, Uuid) {
    let (id, tail) = (delivery.as_u128(), u128::from(u32::MAX));
    (Uuid::from_u128(id & !tail), Uuid::from_u128(id | tail))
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
    pub lanes: HashMap<i64, TargetCapacity>,
    /// For any other target.
    pub new_lane: usize,
    pub total: usize,
    /// Of payloads. A lane that holds none may exceed it by one.
    pub bytes: usize,
}

impl WorkerCapacity {
    pub fn room(&self, target: i64) -> TargetCapacity {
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
    pub event: i64,
    pub target: i64,
    pub token: i64,
    /// The series in which the delivery holds later ones back.
    pub series: Option<i64>,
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

pub struct AttemptRow {
    pub number: u32,
    /// By the worker's clock.
    pub started_at: Micros,
    pub duration: Micros,
    pub target: Arc<str>,
    pub status: Option<u16>,
    pub error: Option<String>,
    pub response: Option<String>,
}

/// How far a round of clean-up has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct MaintenanceCursor {
    /// The last event that the purge has looked at.
    pub event: i64,
    /// When the purge starts over, for the events that it had to leave.
    pub restart_at: Micros,
    /// Whether there is more to do right now.
    pub more: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum ReplayRequest {
    /// One delivery, delivered or failed.
    Delivery(Uuid),
    /// A subscription's deliveries that failed at or after a time.
    Failed { subscription: Uuid, since: Micros },
}
