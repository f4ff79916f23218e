//! Delivery as a signed HTTP request.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use reqwest::dns::Resolve;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, USER_AGENT};
use reqwest::{Client, Response};
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::client::{Clients, Host, HostClient};
use super::codec::{Codec, Codecs};
use super::handshakes::HandshakeTurns;
use super::response::read_response;
use super::signing::RequestSigner;
use super::{
    AttemptResult, Channel, ClientOptions, DecryptedTarget, Message, RequestPreview, ResultKind,
    Transport,
};
use crate::error::{BoxError, Result};
use crate::subscription::guard::Guard;
use crate::subscription::{Format, JSON, Signer};

/// Thorn's nine, and the three that the client adds.
const USUAL_HEADERS: usize = 12;

/// What every webhook request is made with.
pub(crate) struct WebhookOptions {
    /// The time for one attempt, unless the subscription or the event has its own.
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
    handshakes: HandshakeTurns,
}

impl Webhooks {
    pub fn new(options: WebhookOptions, guard: Arc<Guard>, codecs: Arc<Codecs>) -> Result<Self> {
        Ok(Self {
            clients: Clients::new(options.client.clone(), guard.clone())?,
            handshakes: HandshakeTurns::default(),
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

/// All that the requests to one target have in common.
struct WebhookChannel {
    webhooks: Arc<Webhooks>,
    target: DecryptedTarget,
    url: Url,
    host: Host,
    codec: Arc<dyn Codec>,
    /// The headers that are the same in every request to the target.
    headers: [(HeaderName, HeaderValue); 3],
    signer: RequestSigner,
}

impl WebhookChannel {
    fn new(webhooks: Arc<Webhooks>, target: DecryptedTarget) -> Result<Self, BoxError> {
        let DecryptedTarget { subscription, options, .. } = &target;
        let url = Url::parse(target.address.expose())?;
        let access = webhooks.guard.check_url(&url, subscription.owner.as_deref())?;

        let content_type = options.content_type.as_deref().unwrap_or(JSON);
        let declared = match (options.format, content_type) {
            (Format::CloudEvents, JSON) => "application/cloudevents+json",
            _ => content_type,
        };
        let headers = [
            (USER_AGENT, webhooks.options.user_agent.parse()?),
            (CONTENT_TYPE, declared.parse()?),
            (HeaderName::from_static("hook-subscription"), subscription.uuid.to_string().parse()?),
        ];

        Ok(Self {
            signer: RequestSigner::new(&target, webhooks.options.signer)?,
            codec: webhooks.codecs.get(content_type)?,
            host: Host { origin: url.origin(), access },
            webhooks,
            target,
            url,
            headers,
        })
    }

    fn body(&self, message: &Message) -> Result<Vec<u8>, BoxError> {
        self.codec.encode(&self.target.options.format.render(message, &self.target)?)
    }

    fn signed_headers(&self, message: &Message, body: &[u8]) -> Result<HeaderMap, BoxError> {
        let id = message.event.uuid.to_string();
        let signatures = self.signer.sign(&id, body);

        let mut headers = HeaderMap::with_capacity(USUAL_HEADERS);
        headers.extend(self.headers.iter().cloned());
        if let Some(traceparent) = message.extra.context.traceparent() {
            headers.insert("traceparent", traceparent.parse()?);
        }
        message.extra.headers.add_to(&mut headers)?;
        self.target.secrets.headers.add_to(&mut headers)?;
        if message.event.is_test() {
            headers.insert("hook-test", HeaderValue::from_static("true"));
        }
        for (name, value) in [
            (const { HeaderName::from_static("hook-event") }, message.event.name.clone()),
            (const { HeaderName::from_static("hook-delivery") }, message.delivery.to_string()),
            (const { HeaderName::from_static("hook-hmac") }, signatures.hook_hmac),
            (const { HeaderName::from_static("webhook-id") }, id),
            (const { HeaderName::from_static("webhook-timestamp") }, signatures.timestamp),
            (const { HeaderName::from_static("webhook-signature") }, signatures.standard),
        ] {
            headers.insert(name, HeaderValue::try_from(value)?);
        }
        Ok(headers)
    }

    async fn post(&self, client: &Client, message: &Message) -> Result<Response, Failure> {
        let permanent = |error: BoxError| {
            Failure::NotSent(AttemptResult::failure(ResultKind::PermanentError, error))
        };
        let body = self.body(message).map_err(permanent)?;
        let mut headers = self.signed_headers(message, &body).map_err(permanent)?;
        // The builder turns a user and a password in the URL into a header.
        let mut request =
            client.post(self.url.clone()).body(body).build().map_err(Failure::Http)?;
        for (name, value) in request.headers() {
            headers.entry(name).or_insert_with(|| value.clone());
        }
        *request.headers_mut() = headers;
        client.execute(request).await.map_err(Failure::Http)
    }

    async fn send(&self, client: &HostClient, message: &Message) -> Result<Response, Failure> {
        if self.webhooks.options.client.proxy.is_some()
            && let Some(host) = self.url.domain()
            && let Err(error) = check_proxied_host(client, host).await
        {
            let kind = ResultKind::of_connection_error(&*error);
            return Err(Failure::NotSent(AttemptResult::failure(kind, error)));
        }
        match self.post(&client.http, message).await {
            // The receiver may have closed a kept connection while it lay idle. That is no failure
            // of the target, so the request is sent once more, on a new connection.
            Err(Failure::Http(error)) if !error.is_connect() && !is_malformed_answer(&error) => {
                let fresh = self.webhooks.clients.fresh(client);
                self.post(&fresh.map_err(Failure::Http)?, message).await
            }
            result => result,
        }
    }
}

/// A proxy resolves the target's name itself, out of the guard's sight. Resolving it here as well is
/// the closest check that can be made.
async fn check_proxied_host(client: &HostClient, host: &str) -> Result<(), BoxError> {
    client.resolver.resolve(host.parse()?).await.map(drop)
}

/// Why a request got no response.
enum Failure {
    /// The HTTP client failed on it.
    Http(reqwest::Error),
    /// It was never handed to the client.
    NotSent(AttemptResult),
}

impl Channel for WebhookChannel {
    fn preview(&self, message: &Message) -> Result<RequestPreview, String> {
        let body = self.body(message).map_err(|error| error.to_string())?;
        let headers = self.signed_headers(message, &body).map_err(|error| error.to_string())?;
        let shown = headers.iter().map(|(name, value)| {
            let hidden = value.is_sensitive()
                || ["hook-hmac", "webhook-signature", "webhook-timestamp"].contains(&name.as_str());
            (name.to_string(), value.to_str().ok().filter(|_| !hidden).unwrap_or("***").to_owned())
        });
        Ok((shown.collect(), body))
    }

    fn turn(&self) -> Option<BoxFuture<'_, ()>> {
        let Webhooks { clients, handshakes, .. } = &*self.webhooks;
        let needs_handshake = self.url.scheme() == "https" && !clients.has_idle(&self.host);
        needs_handshake.then(|| Box::pin(handshakes.wait()) as _)
    }

    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, AttemptResult> {
        Box::pin(async move {
            let timeout = self.target.timeout(message, self.webhooks.options.timeout);
            let deadline = Instant::now() + timeout.min(Duration::from_secs(86_400));
            let client = match self.webhooks.clients.for_request(&self.host) {
                Ok(client) => client,
                Err(error) => return AttemptResult::failure(ResultKind::LocalError, error),
            };
            let result = match timeout_at(deadline, self.send(&client, message)).await {
                Ok(Ok(response)) => read_response(response, deadline).await,
                Ok(Err(Failure::Http(error))) => no_response(&error.without_url()),
                Ok(Err(Failure::NotSent(result))) => result,
                Err(_) => {
                    client.resolver.wait_for_lookups().await;
                    AttemptResult::timed_out(timeout)
                }
            };
            if result.kind == ResultKind::NoResources {
                self.webhooks.clients.close_kept();
            }
            result
        })
    }
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(error.source(), |cause| (*cause).source())
}

fn is_malformed_answer(error: &reqwest::Error) -> bool {
    causes(error).any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse))
}

fn no_response(error: &reqwest::Error) -> AttemptResult {
    // The innermost cause is the one that a person can act on.
    let cause = causes(error).last().unwrap_or(error);
    if error.is_connect() {
        let kind = ResultKind::of_connection_error(error);
        return AttemptResult::failure(kind, format!("cannot connect: {cause}"));
    }
    let what =
        if is_malformed_answer(error) { "the answer is not valid HTTP" } else { "no answer" };
    AttemptResult::failure(ResultKind::Dropped, format!("{what}: {cause}"))
}
