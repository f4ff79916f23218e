//! One attempt, from a claim to the outcome that is to be recorded.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_util::FutureExt;
use tracing::Instrument;
use uuid::Uuid;

use super::{WorkerDependencies, WorkerOptions};
use crate::clock::{Micros, micros, to_micros};
use crate::error::panic_message;
use crate::event::{Extra, NewEvent, retry};
use crate::store::delivery::Attempt;
use crate::store::{AttemptRow, Claim, Disposition, Outcome, delivery_id};
use crate::subscription::breaker::TargetSignal;
use crate::subscription::system_event::FailedDelivery;
use crate::subscription::{SubscriptionRow, TargetRow, system_event};
use crate::text::cut;
use crate::transport::{Channel, DecryptedTarget, Message, Reply, ReplyKind, Transports};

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
    fn for_reply(&self, kind: ReplyKind) -> Option<&Callback> {
        match kind {
            ReplyKind::Accepted => self.success.as_ref(),
            ReplyKind::TimedOut => self.timeout.as_ref().or(self.failure.as_ref()),
            _ => self.failure.as_ref(),
        }
    }
}

/// A target as it was at one claim, ready for attempts.
pub(super) struct OpenTarget {
    subscription: Arc<SubscriptionRow>,
    label: Arc<str>,
    channel: Result<Arc<dyn Channel>, String>,
}

impl OpenTarget {
    pub fn key_depth(&self) -> Option<usize> {
        self.channel.as_ref().ok()?.key_depth()
    }
}

/// What every attempt of one worker needs.
pub(super) struct Executor {
    pub dependencies: Arc<WorkerDependencies>,
    pub transports: Transports,
    pub callbacks: Callbacks,
}

impl Executor {
    /// A target that cannot be opened still gives a destination, whose attempts fail with the reason.
    pub fn open(
        &self,
        subscription: SubscriptionRow,
        target: &TargetRow,
        now: Micros,
    ) -> OpenTarget {
        let subscription = Arc::new(subscription);
        let open = || {
            let transport = self
                .transports
                .get(&target.kind)
                .ok_or("this worker has no transport for the target")?;
            let recipient =
                DecryptedTarget::new(subscription.clone(), target, &self.dependencies.vault, now);
            transport.clone().open(recipient.map_err(|error| error.to_string())?)
        };
        let channel = catch_unwind(AssertUnwindSafe(open))
            .unwrap_or_else(|panic| Err(panic_message(&*panic)));
        OpenTarget { subscription, label: target.label.as_str().into(), channel }
    }

    pub async fn attempt(&self, to: &OpenTarget, claim: Claim) -> Outcome {
        let started_at = to_micros(SystemTime::now());
        let clock = Instant::now();
        let message = read(&claim);
        let reply = match (&message, &to.channel) {
            (Err(unreadable), _) => Reply::failure(ReplyKind::PermanentError, unreadable),
            (_, Err(closed)) => Reply::failure(ReplyKind::LocalError, closed),
            (Ok(message), Ok(channel)) => {
                let span = tracing::info_span!(
                    "attempt",
                    delivery = %message.delivery,
                    event = message.event.name,
                );
                let attempt =
                    AssertUnwindSafe(async { channel.attempt(message).await }).catch_unwind();
                attempt.instrument(span).await.unwrap_or_else(|panic| {
                    Reply::failure(ReplyKind::LocalError, panic_message(&*panic))
                })
            }
        };
        let policy = to.channel.as_ref().ok().and_then(|channel| channel.retry_policy());
        let policy = policy.or_else(|| message.as_ref().ok()?.extra.retry.as_ref());
        let (next, signal) = judge(&reply, policy, claim.failures, &self.dependencies.options);
        let attempt = AttemptRow {
            number: claim.attempts + 1,
            started_at,
            duration: micros(clock.elapsed()),
            target: to.label.clone(),
            status: reply.status,
            error: reply.error.as_deref().map(storable),
            response: reply.response.as_deref().map(storable),
        };
        let notice = self.report(to, &claim, &attempt, reply.kind, next);
        let failures = claim.failures + u32::from(next != Disposition::Delivered);
        Outcome {
            lease: claim.lease,
            next,
            attempts: attempt.number,
            failures,
            attempt: Some(attempt),
            signal,
            notice,
        }
    }

    /// Logs the attempt and runs its callback. Returns the notice of a final failure.
    fn report(
        &self,
        to: &OpenTarget,
        claim: &Claim,
        attempt: &AttemptRow,
        kind: ReplyKind,
        next: Disposition,
    ) -> Option<Box<NewEvent>> {
        let event = claim.event.as_ref()?;
        let delivery = delivery_id(event.uuid, claim.lease.target);
        let will_retry = matches!(next, Disposition::RetryIn(_));
        let metrics = &self.dependencies.metrics;
        metrics.attempt_duration.observe(attempt.duration);
        match kind {
            ReplyKind::Accepted => {
                metrics.succeeded.add(1);
                metrics.latency.observe(attempt.started_at + attempt.duration - event.created_at);
            }
            ReplyKind::TimedOut => metrics.timed_out.add(1),
            _ => metrics.failed.add(1),
        }
        match &attempt.error {
            Some(error) => {
                tracing::warn!(
                    %delivery, event = event.name, to = &*to.label, error, will_retry,
                    "an attempt failed",
                )
            }
            None => tracing::debug!(%delivery, event = event.name, to = &*to.label, "delivered"),
        }
        if let Some(callback) = self.callbacks.for_reply(kind) {
            let report = Report {
                delivery,
                event: event.name.clone(),
                event_id: event.uuid,
                subscription: to.subscription.uuid,
                attempt: attempt.into(),
                will_retry,
            };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| callback(&report))) {
                tracing::error!(%delivery, error = panic_message(&*panic), "a callback failed");
            }
        }
        if next != Disposition::Failed {
            return None;
        }
        let failed = FailedDelivery {
            id: delivery,
            event,
            target: &attempt.target,
            attempts: attempt.number,
            status: attempt.status,
            error: attempt.error.as_deref(),
        };
        system_event::delivery_failed(&to.subscription, failed).map(Box::new)
    }
}

fn read(claim: &Claim) -> Result<Message, String> {
    let event = claim.event.clone().ok_or("the event's row is missing")?;
    Ok(Message {
        delivery: delivery_id(event.uuid, claim.lease.target),
        extra: Extra::load(event.extra.as_deref())?,
        event,
    })
}

/// What becomes of the delivery, and what the reply says about its target.
fn judge(
    reply: &Reply,
    policy: Option<&retry::Retry>,
    earlier_failures: u32,
    options: &WorkerOptions,
) -> (Disposition, Option<TargetSignal>) {
    let asked = reply.retry_after.map(|wait| micros(wait.min(options.retry_after_max)));
    let signal = match reply.kind {
        ReplyKind::Accepted => Some(TargetSignal::Accepted),
        ReplyKind::Refused => Some(TargetSignal::Refused),
        ReplyKind::ServerError if earlier_failures > 0 => Some(TargetSignal::FailedAgain),
        ReplyKind::ServerError | ReplyKind::Unreachable | ReplyKind::TimedOut => {
            Some(TargetSignal::Down)
        }
        ReplyKind::Overloaded => Some(TargetSignal::SlowDown(asked)),
        ReplyKind::Gone => Some(TargetSignal::Gone),
        ReplyKind::LocalError | ReplyKind::PermanentError => None,
    };
    let next = match reply.kind {
        ReplyKind::Accepted => Disposition::Delivered,
        ReplyKind::Gone | ReplyKind::PermanentError => Disposition::Failed,
        _ => {
            let wait = retry::wait(policy, &options.retry, earlier_failures + 1, fastrand::f64());
            wait.map_or(Disposition::Failed, |wait| {
                Disposition::RetryIn(wait.max(asked.unwrap_or(0)))
            })
        }
    };
    (next, signal)
}

/// Text from outside, in a form that every database takes.
fn storable(text: &str) -> String {
    cut(text, 1024).replace('\0', "\u{fffd}")
}
