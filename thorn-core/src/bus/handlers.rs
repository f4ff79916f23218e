//! The handlers of one process: checks them, runs the eager ones, and lists the deferred ones.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::Handler;
use super::deferred::DeferredHandler;
use super::handler::BlockOn;
use super::key::{depth, patterns};
use crate::error::{Error, Result, panic_message};
use crate::event::NewEvent;
use crate::event::pattern::{PatternMap, check_pattern};
use crate::event::retry::Retry;
use crate::store::SubscriptionEdit;
use crate::subscription::vault::Vault;
use crate::subscription::{EVERY_TENANT, SubscriptionLookup, SubscriptionRow};
use crate::text::nearest;
use crate::transport::{Message, Transport};

/// What the settings add to the handlers that the application registers.
pub(crate) struct HandlerOptions {
    /// The `[handlers]` table.
    pub entries: Vec<HandlerEntry>,
    /// Whether that table may name handlers that this process lacks, as the `thorn` command does.
    pub allow_unknown: bool,
    /// The time for one attempt of a deferred handler that has no timeout of its own.
    pub timeout: Duration,
}

/// Says that the handler called `name` takes the events under `key`.
#[derive(Clone, Debug)]
pub(crate) struct HandlerEntry {
    pub key: String,
    pub name: String,
    /// Whether the handler is eager, in place of what its code says.
    pub eager: Option<bool>,
}

pub(crate) struct Handlers {
    deferred: Vec<Arc<DeferredHandler>>,
    eager: Vec<Handler>,
    /// For each pattern, the depth of its key and the index of its eager handler.
    eager_keys: PatternMap<Vec<(usize, usize)>>,
}

impl Handlers {
    pub fn new(mut all: Vec<Handler>, options: &HandlerOptions) -> Result<Self> {
        apply_entries(&mut all, options)?;
        for (at, handler) in all.iter().enumerate() {
            check(handler, &all[..at])?;
        }
        let (eager, deferred): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|handler| handler.eager);
        let mut eager_keys = PatternMap::<Vec<_>>::default();
        for (index, handler) in eager.iter().enumerate() {
            for key in &handler.keys {
                for pattern in patterns(key) {
                    eager_keys.entry(&pattern).push((depth(key), index));
                }
            }
        }
        let defer = |handler: Handler| {
            Arc::new(DeferredHandler {
                timeout: handler.timeout.unwrap_or(options.timeout),
                handler,
            })
        };
        Ok(Self { deferred: deferred.into_iter().map(defer).collect(), eager, eager_keys })
    }

    /// The eager handlers of an event: those of its shortest key first, then by registration.
    pub fn eager_for(&self, event: &str) -> Vec<&Handler> {
        let mut found = Vec::new();
        if !self.eager.is_empty() {
            self.eager_keys.matching(event, &mut |entries| found.extend(entries.iter().copied()));
        }
        found.sort_unstable();
        let mut seen = std::collections::HashSet::new();
        found
            .into_iter()
            .filter(|(_, index)| seen.insert(*index))
            .map(|(_, index)| &self.eager[index])
            .collect()
    }

    /// Runs the eager handlers of `event`. A failure is logged, and changes nothing for the caller
    /// or the other handlers.
    pub async fn run_eager(&self, event: NewEvent) {
        let handlers = self.eager_for(&event.name);
        if handlers.is_empty() {
            return;
        }
        let message = Message::unstored(event);
        for handler in handlers {
            let run = AssertUnwindSafe(handler.run(&message, BlockOn::CallingThread))
                .catch_unwind()
                .await;
            let error = match run {
                Ok(result) => result.error,
                Err(panic) => Some(panic_message(&*panic)),
            };
            if let Some(error) = error {
                tracing::error!(
                    handler = handler.name,
                    event = message.event.name,
                    error,
                    "an eager handler failed"
                );
            }
        }
    }

    /// The names of the deferred handlers.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.deferred.iter().map(|deferred| deferred.handler.name.as_str())
    }

    /// Each deferred handler as a transport, with the kind of target that it serves.
    pub fn transports(&self) -> impl Iterator<Item = (String, Arc<dyn Transport>)> {
        self.deferred
            .iter()
            .map(|deferred| (deferred.target_kind(), deferred.clone() as Arc<dyn Transport>))
    }

    /// The keys of a stored handler. Its subscription has two [`patterns`] for each, the key first.
    pub fn stored_keys(row: &SubscriptionRow) -> Vec<String> {
        row.patterns().step_by(2).map(str::to_owned).collect()
    }

    /// How to find the subscription of the handler called `name`.
    pub fn lookup(name: &str) -> SubscriptionLookup {
        SubscriptionLookup::Identity(SubscriptionLookup::identity(EVERY_TENANT, None, name))
    }

    /// For each deferred handler, how to find its subscription and the edit that stores it.
    pub fn subscriptions(&self, vault: &Arc<Vault>) -> Vec<(SubscriptionLookup, SubscriptionEdit)> {
        let store = |deferred: &Arc<DeferredHandler>| {
            let own = deferred.clone();
            let vault = vault.clone();
            let edit = move |mut found: Vec<SubscriptionRow>, now| {
                Ok(own.to_row(found.pop(), &vault, now))
            };
            (Self::lookup(&deferred.handler.name), Box::new(edit) as SubscriptionEdit)
        };
        self.deferred.iter().map(store).collect()
    }
}

/// Gives the handlers the keys and the modes that the `[handlers]` table has for them.
fn apply_entries(all: &mut [Handler], options: &HandlerOptions) -> Result<()> {
    for HandlerEntry { key, name, eager } in &options.entries {
        if let Some(handler) = all.iter_mut().find(|handler| handler.name == *name) {
            handler.keys.push(key.clone());
            handler.eager = eager.unwrap_or(handler.eager);
        } else if !options.allow_unknown {
            let hint = nearest(name, all.iter().map(|handler| handler.name.as_str()));
            let hint = hint.map_or("add it to the builder".to_owned(), |known| {
                format!("did you mean {known:?}?")
            });
            return Err(Error::setting(
                format!("handlers.{key:?}"),
                format!("there is no handler {name:?}; {hint}"),
            ));
        }
    }
    Ok(())
}

fn check(handler: &Handler, earlier: &[Handler]) -> Result<()> {
    let name = &handler.name;
    let refuse = |fault: &str| Err(Error::invalid("handler", format!("{name:?} {fault}")));
    if !(1..=255).contains(&name.len())
        || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._~:".contains(c))
    {
        return refuse("is not a name; use from 1 to 255 letters, digits and -._~:");
    }
    if earlier.iter().any(|other| other.name == *name) {
        return refuse(
            "is registered twice; give each handler its own name, and one handler several keys",
        );
    }
    if handler.keys.is_empty() {
        return refuse(
            "has no key; add `.on(key)`, or map a key to it under [handlers] in thorn.toml",
        );
    }
    handler.retry_policy().map_or(Ok(()), Retry::check)?;
    handler.keys.iter().try_for_each(|key| check_pattern(key))
}
