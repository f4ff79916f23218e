//! Delivery as a signed HTTP request.

use std::error::Error as _;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use reqwest::dns::Resolve;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER, USER_AGENT};
use reqwest::{Client, Response};
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::client::{Clients, Connections, GuardedResolver};
use super::codec::{Codec, Codecs};
use super::retry_after::retry_after;
use super::signing::{HookHmacKey, signed_content};
use super::{
    Channel, ClientOptions, DecryptedTarget, Message, Reply, ReplyKind, RequestPreview, Transport,
};
use crate::error::{BoxError, Result};
use crate::subscription::guard::{Access, Guard};
use crate::subscription::secret::{Secret, SigningKey};
use crate::subscription::{Format, JSON, Signer};

/// How much of a response is kept.
const KEPT_BYTES: usize = 1024;

/// How much of it is read. Reading to the end is what lets the connection be used again.
const READ_BYTES: usize = 64 * 1024;

/// What every webhook request is made with.
pub(crate) struct WebhookOptions {
    /// The time for one attempt, unless the event has its own.
    pub timeout: Duration,
    pub user_agent: String,
    /// The signer of subscriptions that name none.
    pub signer: Signer,
    pub client: ClientOptions,
}

/// The transport for `http:` and `https:` targets.
pub(crate) struct Webhooks {
    options: WebhookOptions,
    guard: Arc<Guard>,
    codecs: Arc<Codecs>,
    clients: Clients,
}

impl Webhooks {
    pub fn new(options: WebhookOptions, guard: Arc<Guard>, codecs: Arc<Codecs>) -> Result<Self> {
        Ok(Self {
            clients: Clients::new(options.client.clone(), guard.clone())?,
            options,
            guard,
            codecs,
        })
    }
}

impl Transport for Webhooks {
    fn open(self: Arc<Self>, target: DecryptedTarget) -> Result<Arc<dyn Channel>, String> {
        Ok(Arc::new(WebhookChannel::new(self, target).map_err(|error| error.to_string())?))
    }
}

struct WebhookChannel {
    webhooks: Arc<Webhooks>,
    target: DecryptedTarget,
    url: Url,
    access: Access,
    client: Client,
    codec: Arc<dyn Codec>,
    headers: HeaderMap,
    hook_hmac_key: HookHmacKey,
    keys: Vec<SigningKey>,
}

impl WebhookChannel {
    fn new(webhooks: Arc<Webhooks>, target: DecryptedTarget) -> Result<Self, BoxError> {
        let DecryptedTarget { subscription, options, secrets, .. } = &target;
        let url = Url::parse(target.address.expose())?;
        let access = webhooks.guard.check_url(&url, subscription.owner.as_deref())?;

        let content_type = options.content_type.as_deref().unwrap_or(JSON);
        let declared = match (options.format, content_type) {
            (Format::CloudEvents, JSON) => "application/cloudevents+json",
            _ => content_type,
        };
        let mut headers = HeaderMap::with_capacity(12);
        headers.insert(USER_AGENT, webhooks.options.user_agent.parse()?);
        headers.insert(CONTENT_TYPE, declared.parse()?);
        headers.insert("hook-subscription", subscription.uuid.to_string().parse()?);

        let current = Secret::from(&secrets.secret);
        let previous = secrets.previous.iter().filter(|(_, until)| target.now < *until);
        let previous: Vec<_> = previous.map(|(secret, _)| Secret::from(secret)).collect();
        let signer = options.signer.unwrap_or(webhooks.options.signer);
        Ok(Self {
            // `Hook-HMAC` has room for one signature, so it changes over when the overlap ends.
            hook_hmac_key: HookHmacKey::new(
                previous.first().unwrap_or(&current),
                signer,
                options.digest,
            ),
            keys: [current]
                .into_iter()
                .chain(previous)
                .map(|secret| SigningKey::new(&secret))
                .collect::<Result<_>>()?,
            codec: webhooks.codecs.get(content_type)?,
            client: webhooks.clients.get(access, Connections::Reused)?,
            webhooks,
            target,
            url,
            access,
            headers,
        })
    }

    fn body(&self, message: &Message) -> Result<Vec<u8>, BoxError> {
        self.codec.encode(&self.target.options.format.render(message, &self.target)?)
    }

    fn sign(&self, message: &Message, body: &[u8]) -> Result<HeaderMap, BoxError> {
        let id = message.event.uuid.to_string();
        let timestamp = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string();
        let content = signed_content(&id, &timestamp, body);
        let signatures: Vec<_> = self.keys.iter().map(|key| key.sign(&content)).collect();

        let mut headers = self.headers.clone();
        if let Some(traceparent) = message.extra.context.traceparent() {
            headers.insert("traceparent", traceparent.parse()?);
        }
        message.extra.headers.add_to(&mut headers)?;
        self.target.secrets.headers.add_to(&mut headers)?;
        for (name, value) in [
            (const { HeaderName::from_static("hook-event") }, message.event.name.clone()),
            (const { HeaderName::from_static("hook-delivery") }, message.delivery.to_string()),
            (const { HeaderName::from_static("hook-hmac") }, self.hook_hmac_key.sign(body)),
            (const { HeaderName::from_static("webhook-id") }, id),
            (const { HeaderName::from_static("webhook-timestamp") }, timestamp),
            (const { HeaderName::from_static("webhook-signature") }, signatures.join(" ")),
        ] {
            headers.insert(name, HeaderValue::try_from(value)?);
        }
        Ok(headers)
    }

    async fn post(&self, client: &Client, message: &Message) -> Result<Response, Failure> {
        let permanent =
            |error: BoxError| Failure::Other(Reply::failure(ReplyKind::PermanentError, error));
        let body = self.body(message).map_err(permanent)?;
        let headers = self.sign(message, &body).map_err(permanent)?;
        let request = client.post(self.url.clone()).headers(headers).body(body);
        request.send().await.map_err(Failure::Http)
    }

    async fn send(&self, message: &Message) -> Result<Response, Failure> {
        if let Some(host) =
            self.url.domain().filter(|_| self.webhooks.options.client.proxy.is_some())
        {
            // The proxy does the dialling, so this look-up is the nearest thing to a check of it.
            let refuse =
                |error: BoxError| Failure::Other(Reply::failure(ReplyKind::Unreachable, error));
            let guarded =
                GuardedResolver { guard: self.webhooks.guard.clone(), access: self.access };
            let name = host.parse().map_err(|error| refuse(Box::new(error)))?;
            drop(guarded.resolve(name).await.map_err(refuse)?);
        }
        match self.post(&self.client, message).await {
            // The receiver may have closed the connection while it lay idle.
            Err(Failure::Http(error)) if !error.is_connect() => {
                let fresh = self.webhooks.clients.get(self.access, Connections::Fresh);
                self.post(&fresh.map_err(Failure::Http)?, message).await
            }
            result => result,
        }
    }
}

enum Failure {
    Http(reqwest::Error),
    Other(Reply),
}

impl Channel for WebhookChannel {
    fn preview(&self, message: &Message) -> Result<RequestPreview, String> {
        let body = self.body(message).map_err(|error| error.to_string())?;
        let headers = self.sign(message, &body).map_err(|error| error.to_string())?;
        let shown = headers.iter().map(|(name, value)| {
            let hidden = value.is_sensitive()
                || ["hook-hmac", "webhook-signature", "webhook-timestamp"].contains(&name.as_str());
            (name.to_string(), value.to_str().ok().filter(|_| !hidden).unwrap_or("***").to_owned())
        });
        Ok((shown.collect(), body))
    }

    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            let timeout = message.timeout(self.webhooks.options.timeout);
            let deadline = Instant::now() + timeout.min(Duration::from_secs(86_400));
            match timeout_at(deadline, self.send(message)).await {
                Ok(Ok(response)) => read(response, deadline).await,
                Ok(Err(Failure::Http(error))) => {
                    Reply::failure(ReplyKind::Unreachable, describe(&error.without_url()))
                }
                Ok(Err(Failure::Other(reply))) => reply,
                Err(_) => Reply::timed_out(timeout),
            }
        })
    }
}

/// The status decides. A body that is cut short changes nothing.
async fn read(mut response: Response, deadline: Instant) -> Reply {
    let status = response.status();
    let kind = match status.as_u16() {
        200..=299 => ReplyKind::Accepted,
        410 => ReplyKind::Gone,
        429 | 502 | 504 => ReplyKind::Overloaded,
        500.. => ReplyKind::ServerError,
        _ => ReplyKind::Refused,
    };
    let error = match kind {
        ReplyKind::Accepted => None,
        _ if status.is_redirection() => {
            Some(format!("the target answered {status}; redirects are not followed"))
        }
        _ => Some(format!("the target answered {status}")),
    };
    let asked = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let retry_after = asked.and_then(|value| retry_after(value, SystemTime::now()));

    let mut kept = Vec::new();
    let mut seen = 0;
    while seen < READ_BYTES
        && let Ok(Ok(Some(chunk))) = timeout_at(deadline, response.chunk()).await
    {
        kept.extend(chunk.iter().take(KEPT_BYTES - kept.len()));
        seen += chunk.len();
    }
    let response = (!kept.is_empty()).then(|| String::from_utf8_lossy(&kept).into_owned());
    Reply { kind, status: Some(status.as_u16()), error, response, retry_after }
}

/// The innermost cause is the one that a person can act on.
fn describe(error: &reqwest::Error) -> String {
    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    let stage = if error.is_connect() { "cannot connect" } else { "no answer" };
    format!("{stage}: {}", cause.unwrap_or(error))
}
