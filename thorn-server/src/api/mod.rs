//! The router: one table of operations, from which the routes and the OpenAPI document are both made.

mod advice;
mod body;
mod call;
mod catalog;
mod deliveries;
mod erasures;
mod error;
mod events;
mod fields;
mod hooks;
mod metrics;
mod openapi;
mod parked_changes;
mod recovery;
mod sign_in;
mod stats;
mod status;
mod tapis;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, on};
use futures_util::future::BoxFuture;
use thorn_diesel::Thorn;
use tracing::Instrument;

use self::Content::{Empty, Json, List, Text};
use self::call::Call;
use self::error::ApiError;
use crate::caller::Authenticate;
use crate::console::Page;

type ApiResult = Result<Response, ApiError>;

/// What a body holds. The names are those of the schemas in `schemas.json`.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    Empty,
    Text,
    Json(&'static str),
    /// A JSON array.
    List(&'static str),
}

/// Something that an authenticated caller can do.
struct Operation {
    method: Method,
    path: &'static str,
    summary: &'static str,
    /// The names of its query parameters.
    query: &'static [&'static str],
    request: Content,
    /// The status and the body of a success.
    response: (u16, Content),
    run: fn(Call) -> BoxFuture<'static, ApiResult>,
}

macro_rules! operations {
    ($($method:ident $path:literal $([$($query:ident),*])? ($request:expr) -> $status:literal $response:expr, $run:path, $summary:literal;)*) => {
        static OPERATIONS: &[Operation] = &[$(Operation {
            method: Method::$method,
            path: $path,
            summary: $summary,
            query: &[$($(stringify!($query)),*)?],
            request: $request,
            response: ($status, $response),
            run: |call| Box::pin($run(call)),
        }),*];
    };
}

operations! {
    GET "/hooks/" [tenant, owner, name, search, after, limit] (Empty) -> 200 List("Subscription"), hooks::list, "List subscriptions, oldest first, without their secrets";
    POST "/hooks/" (Json("NewSubscription")) -> 201 Json("Subscription"), hooks::create, "Subscribe, or update the subscription with the same event and URL";
    GET "/hooks/{id}/" (Empty) -> 200 Json("Subscription"), hooks::show, "Show a subscription, with its secret";
    PUT "/hooks/{id}/" (Json("NewSubscription")) -> 200 Json("Subscription"), hooks::put, "Change a subscription, giving at least its event and URL";
    PATCH "/hooks/{id}/" (Json("SubscriptionChanges")) -> 200 Json("Subscription"), hooks::patch, "Change some fields of a subscription";
    DELETE "/hooks/{id}/" (Empty) -> 204 Empty, hooks::delete, "Delete a subscription, with its backlog";
    POST "/hooks/{id}/enable" (Empty) -> 200 Json("Subscription"), hooks::enable, "Let a subscription get new events, and revive its disabled targets";
    POST "/hooks/{id}/disable" (Empty) -> 200 Json("Subscription"), hooks::disable, "Stop a subscription from getting new events";
    POST "/hooks/{id}/pause" (Empty) -> 200 Json("Subscription"), hooks::pause, "Collect a subscription's deliveries without attempting them";
    POST "/hooks/{id}/resume" (Empty) -> 200 Json("Subscription"), hooks::resume, "Attempt what a paused subscription has collected";
    POST "/hooks/{id}/test" (Json("Test")) -> 202 Json("Stored"), hooks::test, "Send the event thorn.test, or a type's example, to this subscription alone";
    POST "/hooks/{id}/rotate-secret" (Json("Rotation")) -> 200 Json("Subscription"), hooks::rotate, "Replace the secret; the old one also signs during the overlap";
    POST "/hooks/{id}/replay" (Json("Replay")) -> 202 Json("Replayed"), recovery::replay, "Replay a subscription's failed deliveries and missed events, and make its retries due now";
    POST "/hooks/{id}/cancel" (Empty) -> 200 Json("Cancelled"), recovery::cancel, "Cancel a subscription's pending deliveries";
    GET "/hooks/{id}/stats" [period] (Empty) -> 200 Json("SubscriptionStats"), stats::of_subscription, "Give a subscription's success rate and latency over time";
    GET "/deliveries" [state, subscription, event, event_id, subject, since, until, tenant, owner, before, limit] (Empty) -> 200 List("Delivery"), deliveries::list, "List deliveries, newest first";
    GET "/deliveries/{id}" (Empty) -> 200 Json("Delivery"), deliveries::show, "Show a delivery, with its request and attempts";
    POST "/deliveries/{id}/replay" (Empty) -> 202 Json("Replayed"), deliveries::replay, "Make a finished delivery pending again, or its next retry due now";
    POST "/deliveries/{id}/cancel" (Empty) -> 200 Json("Cancelled"), deliveries::cancel, "Cancel a pending delivery";
    POST "/erasures" (Json("Erasure")) -> 200 Json("Erased"), erasures::erase, "Erase the payloads, contexts and answers of a subject, a sender or a tenant; for the operator";
    GET "/parked-changes" [after, limit] (Empty) -> 200 List("ParkedChange"), parked_changes::list, "List the captured changes that gave an error, oldest first; for the operator";
    POST "/parked-changes/retry" (Empty) -> 202 Json("Retried"), parked_changes::retry_all, "Let workers try all parked changes again; for the operator";
    POST "/parked-changes/discard" (Empty) -> 200 Json("Discarded"), parked_changes::discard_all, "Delete all parked changes, whose events are then never sent; for the operator";
    POST "/parked-changes/{id}/retry" (Empty) -> 202 Json("Retried"), parked_changes::retry, "Let workers try one parked change again; for the operator";
    POST "/parked-changes/{id}/discard" (Empty) -> 200 Json("Discarded"), parked_changes::discard, "Delete one parked change, whose events are then never sent; for the operator";
    GET "/event-types" (Empty) -> 200 List("EventTypeName"), catalog::names, "List the names of the catalog's types";
    GET "/catalog" (Empty) -> 200 List("EventType"), catalog::list, "List the event types, with their schemas and examples";
    POST "/catalog" (Json("NewEventType")) -> 200 Json("EventType"), catalog::declare, "Declare an event type, or change the given parts of one; for the operator";
    GET "/catalog/{id}" (Empty) -> 200 Json("EventType"), catalog::show, "Show the event type with this name";
    DELETE "/catalog/{id}" [internal] (Empty) -> 204 Empty, catalog::delete, "Take a type out of the catalog, and an internal one only with internal=true; for the operator";
    GET "/catalog.json" [internal] (Empty) -> 200 Json("OpenApiDocument"), catalog::export, "Export the catalog as the webhooks of an OpenAPI 3.1 document";
    POST "/events" [tenant] (Json("Event")) -> 202 Json("Stored"), events::publish, "Publish an event, a CloudEvent or an event of Tapis; for the operator and services";
    POST "/sign-in-links" (Json("NewSignInLink")) -> 201 Json("SignInLink"), sign_in::make_link, "Make a link that signs one owner in to the console, once; for the operator and services that act for owners";
    POST "/sign-in" (Empty) -> 200 Json("Session"), sign_in::sign_in, "Exchange the token of a sign-in link, given as the bearer token, for that of a session";
    POST "/sign-out" (Empty) -> 204 Empty, sign_in::sign_out, "End the session of a sign-in link";
    GET "/me" (Empty) -> 200 Json("Caller"), status::me, "Say who the caller is, and what an owner may ask for";
    GET "/stats" [period] (Empty) -> 200 Json("Stats"), stats::of_caller, "Count the backlog, and the deliveries that ended over time";
    GET "/metrics" (Empty) -> 200 Text, metrics::metrics, "Give metrics for Prometheus; for the operator";
}

/// The REST API, with its console at `/` and its OpenAPI document at `/openapi.json`.
///
/// Only those two and `/healthz` are open. For all else `authenticate` says who the caller is.
/// Mount it with `nest_service`, which unlike `nest` also serves the prefix with a final slash.
pub fn router(thorn: Thorn, authenticate: impl Authenticate) -> Router {
    let authenticate = Arc::new(authenticate);
    let create_lock = Arc::new(tokio::sync::Mutex::new(()));
    let health = thorn.clone();
    let console = Page::new(&thorn.admin().settings().console_options());
    let mut router = Router::new()
        .route("/", get(async move || console))
        .route("/openapi.json", get(openapi::document))
        .route("/healthz", get(async move || status::health(&health).await));
    for operation in OPERATIONS {
        let thorn = thorn.clone();
        let authenticate = authenticate.clone();
        let create_lock = create_lock.clone();
        let handler = move |request: Request| {
            let span =
                tracing::info_span!("request", method = %operation.method, route = operation.path);
            async move {
                let call = Call::read(thorn, &*authenticate, create_lock, operation, request).await;
                let response = match call {
                    Ok(call) => {
                        let caller = call.caller.clone();
                        (operation.run)(call).await.map_err(|error| error.worded_for(&caller))
                    }
                    Err(error) => Err(error),
                };
                let headers = [
                    (CACHE_CONTROL, HeaderValue::from_static("no-store")),
                    (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
                ];
                (headers, response).into_response()
            }
            .instrument(span)
        };
        let route = on(
            operation.method.clone().try_into().expect("the table has only usual methods"),
            handler,
        );
        // The final slash is optional in every path.
        let path = operation.path.trim_end_matches('/');
        router = router.route(path, route.clone()).route(&format!("{path}/"), route);
    }
    // A fallback would do the same, but axum panics when it merges two routers that each have one.
    router.layer(map_response(explain_unknown_route))
}

/// Gives a body to the 404 and the 405 that axum answers by itself.
async fn explain_unknown_route(response: Response) -> Response {
    let detail = match response.status() {
        _ if response.headers().contains_key(CONTENT_TYPE) => return response,
        StatusCode::NOT_FOUND => "There is no such route. /openapi.json lists them.",
        StatusCode::METHOD_NOT_ALLOWED => "This route has no such method. See the Allow header.",
        _ => return response,
    };
    ApiError::new(response.status(), detail).into_response()
}
