//! Putting a `Thorn` together.

use std::fmt;
use std::sync::Arc;

use thorn_core::internal::{Engine, EngineConfig};
use thorn_core::{
    BoxError, BusEvent, Clock, Codec, Error as ThornError, EventType, Handler, Queue, Resolver,
    Reverser, Settings,
};

use super::Thorn;
use super::database::{self, Chosen};
use crate::capture::Capture;
use crate::connection::wait;
use crate::error::Result;
use crate::listener::{Listener, ListenerFactory, Listeners, configure};
use crate::model::{Resource, WebhookModel, event_types, resource};
use crate::store::SqlStore;
use crate::testing::Recorder;
use crate::transaction::{RecordedEvents, Shared};

/// Builds a [`Thorn`]. Start with [`Thorn::builder`], and end with [`connect`](Self::connect).
///
/// Nothing that it is given is checked before that last call.
///
/// ```no_run
/// use thorn_diesel::{Settings, Thorn};
///
/// let settings = Settings::from_env()?;
/// let thorn = Thorn::builder().settings(settings).connect("postgres://localhost/shop")?;
/// thorn.migrate()?;
/// # Ok::<_, thorn_diesel::Error>(())
/// ```
#[derive(Default)]
#[must_use]
pub struct Builder {
    config: EngineConfig,
    reverser: Option<Arc<dyn Reverser>>,
    clock: Clock,
    models: Vec<&'static dyn Resource>,
    accepts_trigger_limits: bool,
    listeners: Vec<Listener>,
    factories: Vec<(String, Box<dyn ListenerFactory>)>,
}

impl Builder {
    /// Replaces the default settings.
    ///
    /// Only [`Settings::from_env`] reads variables and `thorn.toml`. [`connect`](Self::connect)
    /// refuses a value that cannot work.
    pub fn settings(mut self, settings: Settings) -> Self {
        self.config.settings = settings;
        self
    }

    /// Sets what builds the `ref` of model events, which is the URL of the event's row.
    ///
    /// [`Routes`](crate::Routes) is the usual choice. If a model has `reverse = ..` and there is no
    /// reverser, the writes that fire its events fail.
    pub fn reverser(mut self, reverser: impl Reverser) -> Self {
        self.reverser = Some(Arc::new(reverser));
        self
    }

    /// Registers a model, for trigger capture and the catalog.
    ///
    /// Hooked statements, such as [`update`](crate::update), work without this unless the model has
    /// `capture = triggers`. [`connect`](Self::connect) refuses two such models whose tables have
    /// the same name in Rust.
    ///
    /// If a captured model is left out although the database has its table,
    /// [`check_triggers`](Thorn::check_triggers) names it, and `install_triggers` and a starting
    /// worker log an error. Where another `Thorn` or process may serve the table, all three only
    /// log a warning.
    pub fn model<M: WebhookModel>(mut self) -> Self {
        M::declaration().decoders.get_or_init(M::decoders);
        let model = resource::<M>();
        if self.models.iter().all(|known| known.model() != model.model()) {
            self.config.event_types.extend(event_types::<M>());
            self.models.push(model);
        }
        self
    }

    /// Keeps [`Thorn::trigger_limits`] out of the faults that [`Thorn::check_triggers`] lists.
    ///
    /// It is for an application that makes no such writes, or can do without their events.
    pub fn accept_trigger_limits(mut self) -> Self {
        self.accepts_trigger_limits = true;
        self
    }

    /// Adds a struct that derives `BusEvent` to the [catalog](Thorn::catalog) of event types.
    ///
    /// With the `schemars` feature the type gets the schema of `E`, if that derives `JsonSchema`.
    pub fn bus_event<E: BusEvent>(self) -> Self {
        self.event_type(EventType::new(E::KEY).with_payload(E::__SCHEMA()))
    }

    /// Adds an [`EventType`], or a bare name, to the [catalog](Thorn::catalog) of event types.
    ///
    /// A type that has the name of a model's event or of a bus event adds to what is known of that
    /// event. [`connect`](Self::connect) refuses a description, schema or example that breaks a
    /// rule of [`EventType`].
    pub fn event_type(mut self, event_type: impl Into<EventType>) -> Self {
        self.config.event_types.push(event_type.into());
        self
    }

    /// Adds a [`Listener`]: code that this process runs when it writes or reads a model's rows.
    ///
    /// Listeners run in the order in which they were added, before those of `thorn.toml`.
    pub fn listen(mut self, listener: Listener) -> Self {
        self.listeners.push(listener);
        self
    }

    /// Lets a `[listeners.NAME]` table in `thorn.toml` switch a listener on under `name`.
    pub fn listener_factory(
        mut self,
        name: impl Into<String>,
        factory: impl ListenerFactory,
    ) -> Self {
        self.factories.push((name.into(), Box::new(factory)));
        self
    }

    /// Adds a [`Handler`]: code that runs for events once they have committed.
    ///
    /// [`connect`](Self::connect) refuses a handler that breaks a rule given there.
    pub fn handler(mut self, handler: Handler) -> Self {
        self.config.handlers.push(handler);
        self
    }

    /// Adds a check of your own for each webhook URL.
    ///
    /// `check` gets the URL, and the subscription's owner if it has one. Its error makes
    /// [`Thorn::subscribe`] fail with [`ThornError::Refused`]. It cannot allow an address that the
    /// settings refuse.
    pub fn validator(
        mut self,
        check: impl Fn(&str, Option<&str>) -> Result<(), BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.config.validators.push(Box::new(move |url, owner| check(url.as_str(), owner)));
        self
    }

    /// Looks up the host names of webhooks with `resolver`, in place of the system's.
    pub fn resolver(mut self, resolver: impl Resolver) -> Self {
        self.config.resolver = Some(Box::new(resolver));
        self
    }

    /// Lets subscriptions choose one more content type, whose bodies `codec` encodes.
    pub fn codec(mut self, content_type: impl Into<String>, codec: impl Codec) -> Self {
        self.config.codecs.push((content_type.into(), Arc::new(codec)));
        self
    }

    /// Uses a message broker of your own, in place of the one in the `broker_url` setting.
    pub fn queue(mut self, queue: impl Queue) -> Self {
        self.config.broker = Some(Arc::new(queue));
        self
    }

    /// Uses a clock that a test can move forward, as to make a retry due.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    #[doc(hidden)]
    pub fn standalone(mut self) -> Self {
        self.config.standalone = true;
        self
    }

    /// Connects to a `postgres://` or `mysql://` URL, or to the SQLite file at a path.
    ///
    /// Give it the database that your application writes to. Thorn keeps a few connections of its
    /// own, for its workers and subscriptions. Thorn's tables need not exist yet:
    /// [`Thorn::migrate`] creates them.
    ///
    /// # Errors
    ///
    /// Each is inside [`Error::Thorn`](crate::Error::Thorn):
    ///
    /// - [`ThornError::Invalid`] if the URL is empty, is neither a known kind of URL nor a likely
    ///   path, needs a feature that is off, or names an SQLite database in memory; or if a handler,
    ///   listener or model is refused.
    /// - [`ThornError::Setting`] if a setting cannot work, an event type is refused, or
    ///   `thorn.toml` names a listener or handler that is unknown or cannot be built.
    /// - [`ThornError::Store`] if the database cannot be reached.
    /// - [`ThornError::Schema`] if a newer release of Thorn wrote the tables.
    /// - Those of [`Thorn::subscribe`], for a subscription in `thorn.toml`.
    pub fn connect(self, url: impl AsRef<str>) -> Result<Thorn> {
        wait(self.connect_async(url.as_ref()))
    }

    /// The async twin of [`connect`](Self::connect).
    ///
    /// # Errors
    ///
    /// The same as for [`connect`](Self::connect).
    pub async fn connect_async(self, url: impl AsRef<str>) -> Result<Thorn> {
        let is_command = self.config.standalone;
        let thorn = self.build(Some(database::choose(url.as_ref())?), None)?;
        // If there are no tables yet, `migrate` will store the declarations. The `thorn` command
        // stores them only in the subcommands that need them.
        if thorn.store.is_migrated().await? && !is_command {
            thorn.engine().store_declarations().await?;
        }
        Ok(thorn)
    }

    /// Makes a `Thorn` for tests, which has no database of its own and records events in memory.
    ///
    /// The [`testing`](crate::testing) module has an example.
    ///
    /// # Errors
    ///
    /// Those of [`connect`](Self::connect) for the settings, handlers, listeners, models and event
    /// types.
    pub fn recording(self) -> Result<(Thorn, Recorder)> {
        let recorder = Recorder::default();
        Ok((self.build(None, Some(recorder.shared_events()))?, recorder))
    }

    fn build(self, chosen: Option<Chosen>, recorded: Option<RecordedEvents>) -> Result<Thorn> {
        let Self {
            mut config,
            reverser,
            clock,
            models,
            accepts_trigger_limits,
            mut listeners,
            factories,
        } = self;
        for (index, listener) in listeners.iter().enumerate() {
            listener.warn_of_doubts(&format!("the builder's listener number {}", index + 1));
        }
        listeners.extend(configure(&factories, &mut config)?);
        let options = Arc::new(config.event_options(reverser));
        let triggers = chosen.as_ref().map(|chosen| chosen.triggers);
        let capture = Arc::new(Capture::new(models, triggers, options.clone())?);
        let database = chosen.map(|chosen| chosen.database);
        let timeout = config.settings.store_timeout();
        let prepares = config.settings.prepares();
        let store =
            Arc::new(SqlStore::new(database, timeout, prepares, clock.clone(), capture.clone()));
        let engine = Arc::new(Engine::new(config, store.clients())?);
        check_no_eager_handler_for_captured(&capture, &engine)?;
        let listeners = Listeners::new(listeners, capture.models())?;
        if recorded.is_some() && !listeners.captured_models().is_empty() {
            tracing::warn!(
                "a recording `Thorn` uses no triggers, so a listener with `with_captured_writes` hears \
                 only hooked statements; to test it with plain writes, use `connect`"
            );
        }
        let shared = Arc::new(Shared { engine, capture, options, clock, listeners, recorded });
        Ok(Thorn { shared, store, accepts_trigger_limits })
    }
}

fn check_no_eager_handler_for_captured(capture: &Capture, engine: &Engine) -> Result<()> {
    let decoders = capture.models().iter().flat_map(|model| model.decoders());
    let mut captured_events = decoders.flat_map(|decoder| decoder.event_names());
    let Some(event) = captured_events.find(|event| engine.is_eager(event)) else {
        return Ok(());
    };
    let reason = format!(
        "an eager one takes {event:?}, which comes from triggers and so only exists in a worker; \
         make it deferred"
    );
    Err(ThornError::invalid("handler", reason).into())
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.config.settings).finish_non_exhaustive()
    }
}
