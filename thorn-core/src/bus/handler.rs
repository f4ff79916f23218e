//! A handler: the application's code for the events under some keys.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::Received;
use crate::error::{BoxError, panic_message};
use crate::event::retry::Retry;
use crate::transport::{AttemptResult, Message, ResultKind};

type Work = BoxFuture<'static, Result<(), BoxError>>;

/// Where a blocking handler runs. An async one is always polled by its caller.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum BlockOn {
    /// For an eager handler, whose caller may have no tokio runtime.
    CallingThread,
    /// For a deferred one, which must not hold up the worker's other tasks.
    ThreadPool,
}

/// Reads the event as the handler's own type, and begins the work. It fails if the payload does not
/// fit.
type Begin = Box<dyn Fn(&Message, BlockOn) -> Result<Work, String> + Send + Sync>;

/// Code that a worker runs for committed events, at least once for each.
///
/// Pass it to the builder's `handler`. If the code returns an error, it is run again as the retry
/// policy says. If the payload does not fit the code's type, the delivery fails with no retry.
///
/// Its deliveries are stored under its name, so keep that name from one release to the next. The
/// name has from 1 to 255 ASCII letters, digits and `-._~:`. Building the `Thorn` fails for any
/// other name, for two handlers of one name, and for a handler that has no [key](Self::on).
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
    /// Makes a handler from an async function. `T` is the payload's type, or JSON by default.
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

    /// Makes a handler from a function that may block, such as on a Diesel connection.
    ///
    /// A worker gives it a thread.
    pub fn blocking<T, E>(
        name: impl Into<String>,
        run: impl Fn(Received<T>) -> Result<(), E> + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        E: Into<BoxError>,
    {
        let run = Arc::new(move |event| run(event).map_err(Into::into));
        let begin = move |message: &Message, block_on: BlockOn| {
            let event = Received::read(message)?;
            let run = run.clone();
            Ok(Box::pin(async move {
                if block_on == BlockOn::CallingThread {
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
    ///
    /// Call it once for each key. Building the `Thorn` fails if a key is not a valid pattern of
    /// event names.
    pub fn on(mut self, key: impl Into<String>) -> Self {
        self.keys.push(key.into());
        self
    }

    /// Runs it in the writing process straight after commit, once, with no delivery and no retry.
    ///
    /// An error or a panic is only logged. Sending its event fails inside a transaction that Diesel
    /// opened, since Thorn cannot see that commit. Building the `Thorn` fails if it takes the event
    /// of a model with `capture = triggers`.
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

    pub(super) async fn run(&self, message: &Message, block_on: BlockOn) -> AttemptResult {
        match (self.begin)(message, block_on) {
            Ok(work) => work.await.map_or_else(
                |error| AttemptResult::failure(ResultKind::LocalError, error),
                |()| AttemptResult::ACCEPTED,
            ),
            Err(unreadable) => AttemptResult::failure(ResultKind::PermanentError, unreadable),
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
