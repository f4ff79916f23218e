//! Transports: the ways in which a delivery reaches a target.

pub(crate) mod body;
mod client;
mod email;
pub(crate) mod signing;
#[cfg(feature = "email")]
mod smtp;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use uuid::Uuid;

pub(crate) use self::email::Mailer;
pub use self::email::{MailProvider, SmtpTls};
pub(crate) use self::webhook::Webhooks;
use crate::clock::{Micros, to_micros};
use crate::error::Result;
use crate::event::retry::Retry;
use crate::event::{EventId, Extra, NewEvent, StoredEvent};
use crate::subscription::secret::Secret;
use crate::subscription::vault::Vault;
use crate::subscription::{Options, Secrets, SubscriptionRow, TargetRow};

/// Serves the targets of one kind.
pub(crate) trait Transport: Send + Sync {
    /// Does, once for a batch of deliveries, whatever depends only on their target.
    fn open(self: Arc<Self>, recipient: Recipient) -> Result<Arc<dyn Channel>, String>;
}

/// The headers and the body of a request.
pub(crate) type Preview = (Vec<(String, String)>, Vec<u8>);

/// A transport that is ready for one target.
pub(crate) trait Channel: Send + Sync {
    /// Makes one attempt, and ends it in time.
    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, Reply>;

    /// The headers and body that an attempt sends, without anything secret.
    fn preview(&self, message: &Message) -> Result<Preview, String> {
        Ok((Vec::new(), message.event.payload.clone()))
    }

    /// A retry policy that goes before the event's.
    fn policy(&self) -> Option<&Retry> {
        None
    }

    /// A handler's place in the chain of keys: the number of parts in its shortest.
    fn link(&self) -> Option<usize> {
        None
    }
}

/// A target with its subscription, decrypted.
pub(crate) struct Recipient {
    pub subscription: Arc<SubscriptionRow>,
    pub options: Options,
    pub secrets: Secrets,
    pub kind: String,
    pub label: Arc<str>,
    pub address: Secret,
    /// The database's time at the claim.
    pub now: Micros,
}

impl Recipient {
    pub fn new(
        subscription: Arc<SubscriptionRow>,
        target: &TargetRow,
        vault: &Vault,
        now: Micros,
    ) -> Result<Self> {
        Ok(Self {
            options: Options::load(&subscription)?,
            secrets: Secrets::load(&subscription, vault)?,
            kind: target.kind.clone(),
            label: target.label.as_str().into(),
            address: vault.open(&target.address, subscription.uuid)?.into(),
            subscription,
            now,
        })
    }
}

/// What one delivery carries.
pub(crate) struct Message {
    pub delivery: Uuid,
    pub event: Arc<StoredEvent>,
    pub extra: Extra,
}

impl Message {
    /// An event that has just been committed, for use in the same process.
    pub fn unstored(event: NewEvent) -> Self {
        let NewEvent { uuid, name, tenant, sender, source, subject, series, flags, payload, extra } =
            event;
        let (created_at, payload) = (to_micros(std::time::SystemTime::now()), payload.into_bytes());
        let event = StoredEvent {
            id: EventId::default(),
            uuid,
            name,
            tenant,
            sender,
            source,
            subject,
            series,
            sequence: None,
            flags,
            created_at,
            payload,
            extra,
        };
        Self {
            delivery: uuid,
            extra: Extra::load(event.extra.as_deref()).unwrap_or_default(),
            event: Arc::new(event),
        }
    }

    /// When the event happened.
    pub fn timestamp(&self) -> Micros {
        self.extra.timestamp.unwrap_or(self.event.created_at)
    }

    /// The event's own timeout, or else `default`.
    pub fn timeout(&self, default: Duration) -> Duration {
        self.extra.timeout.map_or(default, |micros| Duration::from_micros(micros.unsigned_abs()))
    }
}

/// How an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accepted,
    /// The target is up, and did not want this delivery.
    Refused,
    /// The target answered with an error of its own.
    Errored,
    /// The target asked for less traffic.
    Overloaded,
    /// The target is gone for good.
    Gone,
    /// No answer could be had.
    Unreachable,
    TimedOut,
    /// It failed on this side, and may work later. That says nothing about the target.
    Local,
    /// Trying again cannot help.
    Hopeless,
}

pub(crate) struct Reply {
    pub verdict: Verdict,
    pub status: Option<u16>,
    pub error: Option<String>,
    pub response: Option<String>,
    pub retry_after: Option<Duration>,
}

impl Reply {
    pub const ACCEPTED: Self = Self {
        verdict: Verdict::Accepted,
        status: None,
        error: None,
        response: None,
        retry_after: None,
    };

    pub fn failure(verdict: Verdict, error: impl ToString) -> Self {
        Self { verdict, error: Some(error.to_string()), ..Self::ACCEPTED }
    }

    pub fn timed_out(after: Duration) -> Self {
        Self::failure(Verdict::TimedOut, format!("timed out after {after:?}"))
    }
}
