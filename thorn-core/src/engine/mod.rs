//! What one `Thorn` and its workers share, and the operations on it that need no SQL.

mod admin;
mod catalog;
mod declarations;
#[cfg(feature = "metrics")]
mod gauges;
mod inspect;
mod recovery;
mod services;
mod subscribe;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub use self::admin::{Admin, StoredHandler};
use self::catalog::DeclaredTypes;
pub use self::inspect::Preview;
use crate::broker::{self, Queue, WithDeadline};
use crate::bus::{Handler, HandlerOptions, Handlers};
use crate::catalog::EventType;
use crate::error::Result;
use crate::event::reverse::Reverser;
use crate::event::{EventOptions, NewEvent};
use crate::metrics::Metrics;
use crate::service::Health;
use crate::settings::Settings;
use crate::store::{Notifier, Stores};
use crate::subscription::guard::{Guard, Resolver, Validator};
use crate::subscription::vault::Vault;
use crate::transport::codec::{Codec, Codecs};
use crate::transport::{Mailer, Webhooks};

/// What the builder of a `Thorn` collects for this crate.
#[derive(Default)]
#[allow(missing_docs)]
pub struct EngineConfig {
    pub settings: Settings,
    pub resolver: Option<Box<dyn Resolver>>,
    pub validators: Vec<Validator>,
    pub codecs: Vec<(String, Arc<dyn Codec>)>,
    pub handlers: Vec<Handler>,
    pub broker: Option<Arc<dyn Queue>>,
    pub event_types: Vec<EventType>,
    /// Whether this is the `thorn` command, which has none of the application's code.
    pub standalone: bool,
}

impl EngineConfig {
    /// What every event of the `Thorn` is built with.
    pub fn event_options(&self, reverser: Option<Arc<dyn Reverser>>) -> EventOptions {
        let internal = self.event_types.iter().filter_map(EventType::internal_name).collect();
        self.settings.event_options(internal, reverser)
    }
}

/// The settings, the store, and everything built from them.
pub struct Engine {
    settings: Settings,
    stores: Stores,
    vault: Arc<Vault>,
    notifier: Notifier,
    broker: Option<Arc<dyn Queue>>,
    metrics: Arc<Metrics>,
    health: Arc<Health>,
    handlers: Handlers,
    event_types: DeclaredTypes,
    declarations_stored: AtomicBool,
    mailer: Arc<Mailer>,
    guard: Arc<Guard>,
    codecs: Arc<Codecs>,
    /// Built by the first worker, so that a process that only writes loads no certificates.
    webhooks: OnceLock<Arc<Webhooks>>,
}

impl Engine {
    /// Fails if a setting cannot work.
    pub fn new(config: EngineConfig, stores: Stores) -> Result<Self> {
        config.settings.check()?;
        let settings = config.settings;
        settings.warn_of_unread_variables();
        let handler_options =
            HandlerOptions { allow_unknown: config.standalone, ..settings.handler_options() };
        let broker = match config.broker {
            Some(broker) => Some(Arc::new(WithDeadline(broker)) as Arc<dyn Queue>),
            None => broker::built_in(&settings.broker_options())?,
        };
        let engine = Self {
            broker,
            metrics: Arc::default(),
            health: Arc::default(),
            handlers: Handlers::new(config.handlers, &handler_options)?,
            event_types: DeclaredTypes::new(config.event_types)?,
            declarations_stored: AtomicBool::new(false),
            mailer: Arc::new(Mailer::new(settings.mail_options())?),
            guard: Arc::new(Guard::new(
                settings.guard_options(),
                config.resolver,
                config.validators,
            )),
            vault: Arc::new(Vault::new(&settings.encryption_key)),
            codecs: Arc::new(Codecs::new(config.codecs)),
            notifier: Notifier::new(settings.notify.then(|| stores.outbox.clone())),
            webhooks: OnceLock::new(),
            settings,
            stores,
        };
        if engine.settings.root_ca.is_some() {
            // A certificate file that cannot be read is reported now, not when a worker starts.
            engine.webhooks()?;
        }
        Ok(engine)
    }

    /// The settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The store.
    pub fn stores(&self) -> &Stores {
        &self.stores
    }

    /// Whether an eager handler takes events with this name.
    pub fn is_eager(&self, event: &str) -> bool {
        !self.handlers.eager_for(event).is_empty()
    }

    /// Runs the eager handlers of an event that has been committed.
    pub async fn run_eager(&self, event: NewEvent) {
        self.handlers.run_eager(event).await;
    }

    /// Tells workers that something was committed: those in this process, or else all others.
    pub fn wake(&self) {
        self.notifier.wake();
    }
}
