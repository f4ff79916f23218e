//! The delivery log: what was sent, what became of it, and counts of both.
#![allow(missing_docs)]

use std::sync::Arc;

use serde::Serialize;
use uuid::Uuid;

use super::delivery::{Attempt, Delivery, DeliveryQuery};
use super::{Erased, Erasure, ReplayRequest, Replayed, StoreFuture};
use crate::clock::Micros;
use crate::event::StoredEvent;
use crate::subscription::TargetId;

/// Reads the log, and replays, cancels and erases what it holds.
pub trait DeliveryLog: Send + Sync {
    /// The deliveries that match, newest first.
    fn deliveries(&self, query: DeliveryQuery) -> StoreFuture<Vec<Delivery>>;

    /// A delivery's attempts, oldest first.
    fn attempts(&self, delivery: Uuid) -> StoreFuture<Vec<Attempt>>;

    /// One event, if it has been fanned out.
    fn event(&self, id: Uuid) -> StoreFuture<Option<StoredEvent>>;

    /// Makes a finished delivery pending again, or its next retry due now.
    fn replay(&self, delivery: Uuid) -> StoreFuture<()>;

    /// Replays to a subscription, in batches.
    fn replay_subscription(&self, request: ReplayRequest) -> StoreFuture<Replayed>;

    /// Cancels a delivery, which must be pending and not in a worker's hands.
    fn cancel(&self, delivery: Uuid) -> StoreFuture<()>;

    /// Cancels a subscription's pending deliveries, in batches, and counts them.
    fn cancel_pending(&self, subscription: Uuid) -> StoreFuture<u64>;

    /// Erases events and the answers to them, in batches.
    fn erase(&self, erasure: Erasure) -> StoreFuture<Erased>;

    /// Counts what is unfinished.
    fn backlog(&self, scope: StatisticsScope) -> StoreFuture<Backlog>;

    /// What ended in each of the last `count` periods of length `step`, oldest first.
    fn timeline(
        &self,
        scope: StatisticsScope,
        step: Micros,
        count: i64,
    ) -> StoreFuture<Vec<Period>>;

    /// The same for one subscription, with how its targets have answered.
    fn answers(&self, subscription: Uuid, step: Micros, count: i64) -> StoreFuture<Answers>;
}

/// A delivery's public id: its event's, with the target's number folded into the last 32 bits.
///
/// It needs no column and no index of its own, and is the same if a fan-out is ever repeated.
pub fn delivery_id(event: Uuid, target: TargetId) -> Uuid {
    Uuid::from_u128(event.as_u128() ^ u128::from(target.0 as u32))
}

/// The lowest and highest id that the event of `delivery` can have.
pub fn event_id_range(delivery: Uuid) -> (Uuid, Uuid) {
    let id = delivery.as_u128();
    let tail = u128::from(u32::MAX);
    (Uuid::from_u128(id & !tail), Uuid::from_u128(id | tail))
}

/// One attempt, as it is stored.
#[derive(Clone)]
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

/// Whose deliveries to count. What is not set does not narrow it.
#[derive(Clone, Debug, Default)]
pub struct StatisticsScope {
    pub tenant: Option<String>,
    pub owner: Option<String>,
}

/// Unfinished work. For one tenant or owner, only `deliveries` and `oldest_due` are counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// Pending deliveries.
    pub deliveries: i64,
    /// For how long the first delivery that could be claimed has been due.
    pub oldest_due: Option<Micros>,
    /// Events that are not yet fanned out or relayed.
    pub events: i64,
    /// The age of the first of them.
    pub oldest_event: Option<Micros>,
    /// Changes that triggers have saved, and that no worker has turned into events yet.
    pub changes: i64,
    /// Those of them that gave an error, and are set aside until someone retries them.
    pub parked: i64,
    /// The age of the first change that is not parked.
    pub oldest_change: Option<Micros>,
}

/// What ended in one span of time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Period {
    pub start: Micros,
    pub delivered: i64,
    pub failed: i64,
}

/// How the targets of one subscription have answered over some periods.
pub struct Answers {
    /// Oldest first, each with how long its latest successes took.
    pub periods: Vec<(Period, Vec<Micros>)>,
    pub pending: i64,
    /// Of the deliveries that were delivered or failed in the periods, or that are pending.
    pub attempts: i64,
}

impl Answers {
    /// The time within which this `share` of the successes came, with each sample standing for its part
    /// of its period's deliveries.
    pub fn latency(periods: &[(Period, Vec<Micros>)], share: f64) -> Option<Micros> {
        let mut weighted = Vec::new();
        for (period, samples) in periods {
            let weight = period.delivered as f64 / samples.len() as f64;
            weighted.extend(samples.iter().map(|took| (*took, weight)));
        }
        weighted.sort_by_key(|(took, _)| *took);
        let wanted = share * weighted.iter().map(|(_, weight)| weight).sum::<f64>();
        let mut passed = 0.0;
        weighted.into_iter().find_map(|(took, weight)| {
            passed += weight;
            (passed >= wanted).then_some(took)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_period_counts_for_more_than_its_samples() {
        let period = |delivered, samples| (Period { delivered, ..Period::default() }, samples);
        let periods = [period(3, vec![900, 800, 700]), period(47, vec![10, 20]), period(0, vec![])];
        assert_eq!(
            [0.5, 0.95].map(|share| Answers::latency(&periods, share)),
            [Some(20), Some(700)]
        );
        assert_eq!(Answers::latency(&periods[2..], 0.5), None);
    }
}
