//! A handler, and the event as it sees it.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::clock::from_micros;
use crate::error::{BoxError, panic_message};
use crate::event::context::Context;
use crate::event::retry::Retry;
use crate::event::{EventFlags, NewEvent};
use crate::transport::{Message, Reply, ReplyKind};

/// An event, with its payload read as `T`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received<T = Value> {
    /// The event's id, which is the same if the handler runs again.
    pub id: Uuid,
    /// Its name.
    pub name: String,
    /// Its tenant.
    pub tenant: String,
    /// Its sender.
    pub sender: Option<String>,
    /// Its subject.
    pub subject: Option<String>,
    /// Its series.
    pub series: Option<String>,
    /// The `ref` of a model event.
    pub reference: Option<String>,
    /// When it happened.
    pub timestamp: SystemTime,
    /// The request behind it.
    pub context: Context,
    /// Its payload, or the `data` of a model event.
    pub data: T,
}

impl<T: DeserializeOwned> Received<T> {
    pub(crate) fn read(message: &Message) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            r#ref: Option<String>,
            #[serde(borrow)]
            data: &'a RawValue,
        }
        let event = &message.event;
        let unfit = |error| format!("the payload is not a {}: {error}", std::any::type_name::<T>());
        let (mut reference, mut data) = (None, Cow::from(&event.payload));
        if event.flags.contains(EventFlags::MODEL) {
            let envelope: Envelope<'_> = serde_json::from_slice(&event.payload).map_err(unfit)?;
            (reference, data) = (envelope.r#ref, envelope.data.get().as_bytes().into());
        }
        let mut context = message.extra.context.clone();
        context.user = message.extra.user.clone().or(context.user);
        Ok(Self {
            id: event.uuid,
            name: event.name.clone(),
            tenant: event.tenant.clone(),
            sender: event.sender.clone(),
            subject: event.subject.clone(),
            series: event.series.clone(),
            reference,
            timestamp: from_micros(message.timestamp()),
            context,
            data: serde_json::from_slice(&data).map_err(unfit)?,
        })
    }
}

impl Received {
    #[doc(hidden)]
    pub fn unstored(event: NewEvent) -> Option<Self> {
        Self::read(&Message::unstored(event)).ok()
    }
}

type Work = BoxFuture<'static, Result<(), BoxError>>;

/// Reads the event, and begins the work. It is told whether it may block the calling thread.
type Begin = Box<dyn Fn(&Message, bool) -> Result<Work, String> + Send + Sync>;

/// Code that a worker runs for committed events, at least once for each.
///
/// Its deliveries are stored under its name, so keep that name from one release to the next.
///
/// ```
/// # use thorn_core::{Handler, Received};
/// let handler = Handler::new("audit", |event: Received| async move {
///     println!("{} {}", event.name, event.data);
///     Ok::<_, std::io::Error>(())
/// })
/// .on("record");
/// ```
#[must_use]
pub struct Handler {
    pub(super) name: String,
    pub(super) keys: Vec<String>,
    pub(super) eager: bool,
    pub(super) ordered: bool,
    retry: Option<Retry>,
    pub(super) timeout: Option<Duration>,
    begin: Begin,
}

impl Handler {
    /// A handler that is an async function. `T` is the event's type, or JSON by default.
    pub fn new<T, F, E>(
        name: impl Into<String>,
        run: impl Fn(Received<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        let begin = move |message: &Message, _| {
            let work = run(Received::read(message)?);
            Ok(Box::pin(async { work.await.map_err(Into::into) }) as Work)
        };
        Self::with(name.into(), Box::new(begin))
    }

    /// A handler that may block, such as on a Diesel connection. A worker gives it a thread.
    pub fn blocking<T, E>(
        name: impl Into<String>,
        run: impl Fn(Received<T>) -> Result<(), E> + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        E: Into<BoxError>,
    {
        let run = Arc::new(move |event| run(event).map_err(Into::into));
        let begin = move |message: &Message, may_block: bool| {
            let (event, run) = (Received::read(message)?, run.clone());
            Ok(Box::pin(async move {
                if may_block {
                    return run(event);
                }
                match tokio::task::spawn_blocking(move || run(event)).await {
                    Ok(result) => result,
                    Err(error) => Err(panic_message(&*error.try_into_panic()?).into()),
                }
            }) as Work)
        };
        Self::with(name.into(), Box::new(begin))
    }

    fn with(name: String, begin: Begin) -> Self {
        Self {
            name,
            keys: Vec::new(),
            eager: false,
            ordered: true,
            retry: None,
            timeout: None,
            begin,
        }
    }

    /// Takes the events under `key`: `record` takes `record` and `record.created` alike.
    pub fn on(mut self, key: impl Into<String>) -> Self {
        self.keys.push(key.into());
        self
    }

    /// Runs it in the writing process straight after commit, once, with no delivery and no retry.
    pub fn eager(mut self) -> Self {
        self.eager = true;
        self
    }

    /// Whether an event waits for the earlier ones of its series, as it does by default.
    pub fn ordered(mut self, ordered: bool) -> Self {
        self.ordered = ordered;
        self
    }

    /// When to try again after a failure, in place of the event's policy.
    pub fn retry(mut self, policy: Retry) -> Self {
        self.retry = Some(policy);
        self
    }

    /// How long one attempt may take, in place of the `handler_timeout` setting.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    pub(super) fn retry_policy(&self) -> Option<&Retry> {
        self.retry.as_ref()
    }

    pub(super) async fn run(&self, message: &Message, may_block: bool) -> Reply {
        match (self.begin)(message, may_block) {
            Ok(work) => work.await.map_or_else(
                |error| Reply::failure(ReplyKind::LocalError, error),
                |()| Reply::ACCEPTED,
            ),
            Err(unreadable) => Reply::failure(ReplyKind::PermanentError, unreadable),
        }
    }
}

impl fmt::Debug for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handler")
            .field("name", &self.name)
            .field("keys", &self.keys)
            .finish_non_exhaustive()
    }
}
