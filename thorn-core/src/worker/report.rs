//! Tells of a finished attempt: in the metrics, in the log, and to the application's callbacks.

use std::panic::{AssertUnwindSafe, catch_unwind};

use uuid::Uuid;

use crate::error::panic_message;
use crate::event::{NewEvent, StoredEvent};
use crate::metrics::Metrics;
use crate::store::delivery::Attempt;
use crate::store::{AttemptRow, Disposition};
use crate::subscription::SubscriptionRow;
use crate::subscription::system_event::{FailedDelivery, delivery_failed};
use crate::transport::ResultKind;

/// What a worker's callback learns of an attempt.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The delivery's id.
    pub delivery: Uuid,
    /// The event's name.
    pub event: String,
    /// The event's id.
    pub event_id: Uuid,
    /// The subscription's id.
    pub subscription: Uuid,
    /// The attempt, as it goes into the log.
    pub attempt: Attempt,
    /// Whether another attempt will follow.
    pub will_retry: bool,
}

type Callback = Box<dyn Fn(&Report) + Send + Sync>;

#[derive(Default)]
pub(super) struct Callbacks {
    pub success: Option<Callback>,
    pub failure: Option<Callback>,
    pub timeout: Option<Callback>,
}

impl Callbacks {
    fn for_result(&self, kind: ResultKind) -> Option<&Callback> {
        match kind {
            ResultKind::Accepted => self.success.as_ref(),
            ResultKind::TimedOut => self.timeout.as_ref().or(self.failure.as_ref()),
            _ => self.failure.as_ref(),
        }
    }
}

/// An attempt that has ended, with what it was for.
pub(super) struct FinishedAttempt<'a> {
    pub delivery: Uuid,
    pub event: &'a StoredEvent,
    pub subscription: &'a SubscriptionRow,
    pub row: &'a AttemptRow,
    pub result: ResultKind,
    pub disposition: Disposition,
}

impl FinishedAttempt<'_> {
    fn will_retry(&self) -> bool {
        matches!(self.disposition, Disposition::RetryIn(_))
    }

    pub fn count(&self, metrics: &Metrics) {
        let Self { event, row, .. } = self;
        metrics.attempt_duration.observe(row.duration);
        match self.result {
            ResultKind::Accepted => {
                metrics.succeeded.add(1);
                metrics.latency.observe(row.started_at + row.duration - event.created_at);
            }
            ResultKind::TimedOut => metrics.timed_out.add(1),
            _ => metrics.failed.add(1),
        }
    }

    pub fn log(&self) {
        let delivery = self.delivery;
        let event = &self.event.name;
        let to = &*self.row.target;
        let will_retry = self.will_retry();
        match &self.row.error {
            Some(error) => {
                tracing::warn!(%delivery, event, to, error, will_retry, "an attempt failed")
            }
            None => tracing::debug!(%delivery, event, to, "delivered"),
        }
    }

    /// A callback that panics is logged, and changes nothing for the delivery.
    pub fn call_back(&self, callbacks: &Callbacks) {
        let Some(callback) = callbacks.for_result(self.result) else {
            return;
        };
        let delivery = self.delivery;
        let report = Report {
            delivery,
            event: self.event.name.clone(),
            event_id: self.event.uuid,
            subscription: self.subscription.uuid,
            attempt: self.row.into(),
            will_retry: self.will_retry(),
        };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| callback(&report))) {
            tracing::error!(%delivery, error = panic_message(&*panic), "a callback failed");
        }
    }

    /// `thorn.delivery.failed`, if the delivery has now failed for good.
    pub fn failure_event(&self) -> Option<NewEvent> {
        if self.disposition != Disposition::Failed {
            return None;
        }
        let failed = FailedDelivery {
            id: self.delivery,
            event: self.event,
            target: &self.row.target,
            attempts: self.row.number,
            status: self.row.status,
            error: self.row.error.as_deref(),
        };
        delivery_failed(self.subscription, failed)
    }
}
