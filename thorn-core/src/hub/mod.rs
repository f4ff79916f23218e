//! What one `Thorn` and its workers share, and the operations on it that need no SQL.

mod subscribe;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use tokio::sync::watch;

use crate::error::Result;
use crate::format::{Codec, Codecs};
use crate::guard::{Guard, Resolver, Validator};
use crate::settings::Settings;
use crate::store::{Replay, Store};
use crate::transport::{Transport, WEBHOOK, Webhooks};
use crate::vault::Vault;

/// What the builder of a `Thorn` collects for this crate.
#[derive(Default)]
#[allow(missing_docs)]
pub struct Parts {
    pub settings: Settings,
    pub resolver: Option<Box<dyn Resolver>>,
    pub validators: Vec<Validator>,
    pub codecs: Vec<(String, Arc<dyn Codec>)>,
}

pub(crate) type Transports = BTreeMap<String, Arc<dyn Transport>>;

/// The settings, the store, and everything built from them.
pub struct Hub {
    pub(crate) settings: Arc<Settings>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) wake: watch::Sender<()>,
    guard: Arc<Guard>,
    codecs: Arc<Codecs>,
    /// Built by the first worker, so that a process that only writes loads no certificates.
    webhooks: OnceLock<Arc<Webhooks>>,
}

impl Hub {
    /// Fails if a setting cannot work.
    pub fn new(parts: Parts, store: Arc<dyn Store>) -> Result<Self> {
        parts.settings.check()?;
        let settings = Arc::new(parts.settings);
        let hub = Self {
            guard: Arc::new(Guard::new(settings.clone(), parts.resolver, parts.validators)),
            vault: Arc::new(Vault::new(&settings.encryption_key)),
            codecs: Arc::new(Codecs::new(parts.codecs)),
            wake: watch::Sender::new(()),
            webhooks: OnceLock::new(),
            settings,
            store,
        };
        if hub.settings.root_ca.is_some() {
            hub.transports()?;
        }
        Ok(hub)
    }

    /// The settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The store.
    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// Tells workers that something was committed: those in this process, or else all others.
    pub fn wake(&self) {
        if self.wake.send(()).is_err() {
            self.store.announce();
        }
    }

    /// Makes finished deliveries pending again, and counts them.
    pub async fn replay(&self, which: Replay) -> Result<u64> {
        self.store.replay(which).await.inspect(|_| self.wake())
    }

    /// The transports that this process has, by the kind of target that each serves.
    pub(crate) fn transports(&self) -> Result<Transports> {
        let webhooks = match self.webhooks.get() {
            Some(built) => built,
            None => {
                let built =
                    Webhooks::new(self.settings.clone(), self.guard.clone(), self.codecs.clone())?;
                self.webhooks.get_or_init(|| Arc::new(built))
            }
        };
        Ok(Transports::from([(WEBHOOK.to_owned(), webhooks.clone() as Arc<dyn Transport>)]))
    }
}
