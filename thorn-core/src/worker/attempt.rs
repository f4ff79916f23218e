//! One attempt, from a claim to the outcome that is to be recorded.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_util::FutureExt;
use tracing::Instrument;

use super::payloads::Payloads;
use super::report::{Callbacks, FinishedAttempt};
use super::scheduler::Ending;
use super::{WorkerDependencies, WorkerOptions};
use crate::clock::{Micros, duration, micros, to_micros};
use crate::error::panic_message;
use crate::event::retry::Retry;
use crate::event::{EventFlags, Extra, retry};
use crate::store::{AttemptRow, Claim, Disposition, Outcome, delivery_id};
use crate::subscription::breaker::TargetSignal;
use crate::subscription::{SubscriptionRow, TargetRow};
use crate::text::cut;
use crate::transport::{AttemptResult, Channel, DecryptedTarget, Message, ResultKind, Transports};

/// A target as it was at one claim, ready for attempts.
pub(super) struct OpenTarget {
    subscription: Arc<SubscriptionRow>,
    label: Arc<str>,
    /// As it is stored.
    address: Arc<str>,
    /// The subscription's own.
    retry_schedule: Option<Retry>,
    /// The error is why the target could not be opened.
    channel: Result<Arc<dyn Channel>, String>,
}

impl OpenTarget {
    pub fn key_depth(&self) -> Option<usize> {
        self.channel.as_ref().ok()?.key_depth()
    }

    /// A handler's policy, or else the subscription's, or else the event's. No subscription can have
    /// an event retried that forbids it.
    fn retry_policy<'a>(&'a self, of_event: Option<&'a Retry>) -> Option<&'a Retry> {
        let of_handler = self.channel.as_ref().ok().and_then(|channel| channel.retry_policy());
        let forbidding = of_event.filter(|policy| policy.is_never());
        of_handler.or(forbidding).or(self.retry_schedule.as_ref()).or(of_event)
    }

    /// A panic, such as in a handler or a codec, is a failed attempt like any other.
    async fn send(&self, message: &Message) -> AttemptResult {
        let channel = match &self.channel {
            Ok(channel) => channel,
            Err(reason) => return AttemptResult::failure(ResultKind::LocalError, reason),
        };
        let span = tracing::info_span!("attempt", delivery = %message.delivery, event = message.event.name);
        let attempt = AssertUnwindSafe(async { channel.attempt(message).await }).catch_unwind();
        attempt.instrument(span).await.unwrap_or_else(|panic| {
            AttemptResult::failure(ResultKind::LocalError, panic_message(&*panic))
        })
    }
}

/// What every attempt of one worker needs.
pub(super) struct Executor {
    pub dependencies: Arc<WorkerDependencies>,
    pub transports: Transports,
    pub payloads: Payloads,
    pub callbacks: Callbacks,
}

#[expect(clippy::large_enum_variant, reason = "nearly every attempt gives the large one")]
pub(super) enum Attempted {
    /// What to store of it, and what the scheduler learns from it.
    Ended(Outcome, Ending),
    /// This process lacked what it takes, for this reason. Nothing is held against the delivery.
    NotSent(String),
}

impl Executor {
    /// Decrypts a target and opens its transport. If that fails, each attempt fails with the
    /// reason.
    pub fn open(
        &self,
        subscription: SubscriptionRow,
        target: &TargetRow,
        now: Micros,
    ) -> OpenTarget {
        let subscription = Arc::new(subscription);
        let mut retry_schedule = None;
        let open = || {
            let transport = self
                .transports
                .get(&target.kind)
                .ok_or("this worker has no transport for the target")?;
            let WorkerDependencies { vault, options, .. } = &*self.dependencies;
            let mut decrypted = DecryptedTarget::new(subscription.clone(), target, vault, now)
                .map_err(|error| error.to_string())?;
            if subscription.owner.is_some() {
                options.owner_limits.enforce(&mut decrypted.options);
            }
            let waits = decrypted.options.retry_schedule.take();
            retry_schedule = waits.map(|waits| Retry::schedule(waits.into_iter().map(duration)));
            transport.clone().open(decrypted)
        };
        let channel = catch_unwind(AssertUnwindSafe(open))
            .unwrap_or_else(|panic| Err(panic_message(&*panic)));
        OpenTarget {
            subscription,
            label: target.label.as_str().into(),
            address: target.address.as_str().into(),
            retry_schedule,
            channel,
        }
    }

    /// Sends one claimed delivery, and decides what becomes of it. Nothing is stored here.
    pub async fn attempt(&self, to: &OpenTarget, mut claim: Claim) -> Attempted {
        let message = self.message_of(&mut claim).await;
        if let Some(turn) = to.channel.as_ref().ok().and_then(|channel| channel.turn()) {
            turn.await;
        }
        let WorkerDependencies { options, metrics, .. } = &*self.dependencies;
        let started_at = to_micros(SystemTime::now());
        let clock = Instant::now();
        let result = match &message {
            Ok(message) => to.send(message).await,
            Err((kind, reason)) => AttemptResult::failure(*kind, reason),
        };
        if result.kind == ResultKind::NoResources {
            return Attempted::NotSent(result.error.unwrap_or_default());
        }
        let took = clock.elapsed();
        let policy =
            to.retry_policy(message.as_ref().ok().and_then(|sent| sent.extra.retry.as_ref()));
        let disposition = decide(&result, policy, claim.failures, options);
        let row = AttemptRow {
            number: claim.attempts + 1,
            started_at,
            duration: micros(took),
            target: to.label.clone(),
            status: result.status,
            error: result.error.as_deref().map(storable),
            response: result.response.as_deref().map(storable),
        };
        let mut failure_event = None;
        if let Some(event) = &claim.event {
            let finished = FinishedAttempt {
                delivery: delivery_id(event.uuid, claim.lease.target),
                event,
                subscription: &to.subscription,
                row: &row,
                result: result.kind,
                disposition,
            };
            finished.count(metrics);
            finished.log();
            finished.call_back(&self.callbacks);
            failure_event = finished.failure_event().map(Box::new);
        }
        let retries_left = match disposition {
            Disposition::RetryIn(_) => retry::time_left(policy, &options.retry, claim.failures + 1),
            _ => None,
        };
        let signal = target_signal(&result, claim.failures, options);
        let outcome = Outcome {
            lease: claim.lease,
            disposition,
            attempts: row.number,
            failures: claim.failures + u32::from(disposition != Disposition::Delivered),
            retries_left,
            attempt: Some(row),
            address: Some(to.address.clone()),
            signal,
            responsiveness: None,
            failure_event,
            wants_successor: false,
        };
        let timed_out = result.kind == ResultKind::TimedOut;
        Attempted::Ended(outcome, Ending { took, timed_out, signal })
    }

    /// Loads the claim's event if it came without. The error says whether a retry could help, and why
    /// there is no message.
    async fn message_of(&self, claim: &mut Claim) -> Result<Message, (ResultKind, String)> {
        if claim.event.is_none() {
            let loaded = self.payloads.load(claim.lease.event).await.transpose();
            claim.event = loaded.map_err(|error| {
                (ResultKind::LocalError, format!("the event cannot be read: {error}"))
            })?;
        }
        let permanent = |reason| (ResultKind::PermanentError, reason);
        let event = claim.event.clone();
        let event =
            event.ok_or_else(|| permanent("the event's row is missing or damaged".into()))?;
        // It was claimed before its erasure, or a replay has raced with that.
        if event.flags.contains(EventFlags::ERASED) {
            return Err(permanent("the event has been erased".into()));
        }
        Ok(Message {
            delivery: delivery_id(event.uuid, claim.lease.target),
            extra: Extra::load(event.extra.as_deref()).map_err(permanent)?,
            event,
        })
    }
}

/// What becomes of the delivery. A retry waits for the policy's time or the target's, if that is
/// longer.
fn decide(
    result: &AttemptResult,
    policy: Option<&Retry>,
    earlier_failures: u32,
    options: &WorkerOptions,
) -> Disposition {
    match result.kind {
        ResultKind::Accepted => Disposition::Delivered,
        ResultKind::Gone | ResultKind::PermanentError => Disposition::Failed,
        _ => match retry::wait(policy, &options.retry, earlier_failures + 1, fastrand::f64()) {
            Some(wait) => {
                Disposition::RetryIn(wait.max(requested_pause(result, options).unwrap_or(0)))
            }
            None => Disposition::Failed,
        },
    }
}

/// What the result tells the target's circuit breaker, if anything.
fn target_signal(
    result: &AttemptResult,
    earlier_failures: u32,
    options: &WorkerOptions,
) -> Option<TargetSignal> {
    // A gateway answers 502 or 504 also when one request crashes or stalls the server behind it.
    let is_gateway_error = matches!(result.status, Some(502 | 504)) && result.retry_after.is_none();
    match result.kind {
        ResultKind::Accepted => Some(TargetSignal::Accepted),
        ResultKind::Refused => Some(TargetSignal::Refused),
        ResultKind::Unreachable => Some(TargetSignal::Down),
        // These may be the fault of the one delivery, so each delivery gives one strike at most.
        ResultKind::ServerError | ResultKind::Dropped | ResultKind::TimedOut => {
            Some(if earlier_failures > 0 { TargetSignal::FailedAgain } else { TargetSignal::Down })
        }
        ResultKind::Overloaded if is_gateway_error && earlier_failures > 0 => {
            Some(TargetSignal::FailedAgain)
        }
        ResultKind::Overloaded => Some(TargetSignal::SlowDown(requested_pause(result, options))),
        ResultKind::Gone => Some(TargetSignal::Gone),
        ResultKind::LocalError | ResultKind::PermanentError | ResultKind::NoResources => None,
    }
}

/// The target's `Retry-After`, as far as it is honoured.
fn requested_pause(result: &AttemptResult, options: &WorkerOptions) -> Option<Micros> {
    result.retry_after.map(|wait| micros(wait.min(options.retry_after_max)))
}

/// An error or a response as the log holds it: short, and without the NUL that PostgreSQL refuses.
fn storable(text: &str) -> String {
    cut(text, 1024).replace('\0', "\u{fffd}")
}
