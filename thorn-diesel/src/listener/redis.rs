//! The built-in `redis` listener. Its payloads go through the outbox, and a handler pushes them.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use serde::Deserialize;
use serde_json::value::RawValue;
use thorn_core::internal::ListenerEntry;
use thorn_core::{BoxError, Event, Handler, Received, Retry};
use tokio::sync::Mutex;

use super::{Effect, Listener, ResourceChanged};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    url: String,
    list: String,
    ordered: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            url: "redis://127.0.0.1:6379".to_owned(),
            list: "thorn.events".to_owned(),
            ordered: true,
        }
    }
}

struct List {
    client: redis::Client,
    name: String,
    /// The connection is taken out while it is in use, and put back only after a success.
    idle: Mutex<Option<MultiplexedConnection>>,
}

impl List {
    async fn push(&self, payload: &str) -> redis::RedisResult<()> {
        let mut idle = self.idle.lock().await;
        let mut connection = match idle.take() {
            Some(connection) => connection,
            None => self.client.get_multiplexed_async_connection().await?,
        };
        redis::cmd("LPUSH").arg(&self.name).arg(payload).exec_async(&mut connection).await?;
        *idle = Some(connection);
        Ok(())
    }
}

pub(super) fn listener(
    entry: &ListenerEntry,
    handlers: &mut Vec<Handler>,
) -> Result<Listener, BoxError> {
    let options: Options =
        serde_json::from_value(entry.options.clone().into()).map_err(|error| {
            let is_about_key = error.to_string().starts_with("unknown field");
            if is_about_key {
                error.to_string()
            } else {
                "`url` and `list` take strings, and `ordered` true or false".to_owned()
            }
        })?;
    let client = redis::Client::open(options.url)
        .map_err(|_| "write `url` as in redis://127.0.0.1:6379/0")?;
    let list = Arc::new(List { client, name: options.list, idle: Mutex::new(None) });
    let key = format!("thorn.listener.{}", entry.name);
    let push = move |event: Received<Box<RawValue>>| {
        let list = list.clone();
        async move { list.push(event.data.get()).await }
    };
    let until_it_is_back = Retry::new().max(u32::MAX).delay(Duration::from_secs(2)).backoff(1.0);
    let handler =
        Handler::new(format!("listener:{}", entry.name), push).on(&key).retry(until_it_is_back);
    handlers.push(handler.timeout(Duration::from_secs(10)).ordered(options.ordered));
    let effect = Effect::Store(Box::new(Event::new(&key).series(&key)));
    Ok(Listener { selector: ResourceChanged::any().selector, connection: None, effect })
}
