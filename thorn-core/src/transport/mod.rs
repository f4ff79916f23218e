//! Transports: the ways in which a delivery reaches a target.
//!
//! A worker opens a [`Transport`] for each target that it has claimed deliveries of, and makes
//! their attempts on the [`Channel`] that this gives.

mod body;
mod client;
pub(crate) mod codec;
mod email;
mod handshakes;
mod message;
mod resolver;
mod response;
mod result;
mod retry_after;
pub(crate) mod signing;
#[cfg(feature = "email")]
mod smtp;
#[cfg(feature = "email")]
mod smtp_refusal;
mod webhook;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;

pub(crate) use self::client::ClientOptions;
pub(crate) use self::email::{MailOptions, Mailer};
pub use self::email::{MailProvider, SmtpTls};
pub(crate) use self::message::{DecryptedTarget, Message};
pub(crate) use self::result::{AttemptResult, ResultKind};
#[cfg(feature = "email")]
pub(crate) use self::smtp::SmtpOptions;
pub(crate) use self::webhook::{WebhookOptions, Webhooks};
use crate::error::Result;
use crate::event::retry::Retry;

/// The transports of one process, by the kind of target that each serves.
pub(crate) type Transports = BTreeMap<String, Arc<dyn Transport>>;

/// Serves the targets of one kind.
pub(crate) trait Transport: Send + Sync {
    /// Does, once for a batch of deliveries, whatever depends only on their target.
    fn open(self: Arc<Self>, target: DecryptedTarget) -> Result<Arc<dyn Channel>, String>;
}

/// The headers and the body of a request.
pub(crate) type RequestPreview = (Vec<(String, String)>, Vec<u8>);

/// A transport that is ready for one target.
pub(crate) trait Channel: Send + Sync {
    /// What an attempt must wait for on this side, before its time begins.
    fn turn(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    /// Makes one attempt. The channel itself must end it at its timeout.
    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, AttemptResult>;

    /// The headers and body that an attempt sends, without anything secret.
    fn preview(&self, message: &Message) -> Result<RequestPreview, String> {
        Ok((Vec::new(), message.event.payload.clone()))
    }

    /// A retry policy to use in place of the event's.
    fn retry_policy(&self) -> Option<&Retry> {
        None
    }

    /// For a handler, the number of parts in its shortest key. A worker runs the handlers of one
    /// event in the order of this number.
    fn key_depth(&self) -> Option<usize> {
        None
    }
}
