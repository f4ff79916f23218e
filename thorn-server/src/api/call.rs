//! A request that has been authenticated and read.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{OriginalUri, Request};
use axum::http::StatusCode;
use axum::http::header::LINK;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Map, Value};
use thorn_core::internal::{parse_bool, parse_time, parse_time_or_age};
use thorn_diesel::{BoxError, Thorn};
use tokio::sync::Mutex;
use url::form_urlencoded;

use super::body::Body;
use super::fields::{form_fields, json_fields, single_values};
use super::{ApiError, Content, Operation, sign_in};
use crate::caller::{Authenticate, Caller};
use crate::request_body::read_body;
use crate::tokens::{Tokens, presented_token};

/// The most bytes in a body. An event's may have its payload on top.
const MAX_BODY: usize = 128 << 10;
pub(super) const DEFAULT_PAGE_SIZE: usize = 100;
pub(super) const MAX_PAGE_SIZE: usize = 1000;

pub(super) struct Call {
    pub thorn: Thorn,
    pub caller: Caller,
    pub request: Parts,
    pub body: Bytes,
    /// Held while a subscription is made, so that an owner cannot race past the limit on them.
    pub create_lock: Arc<Mutex<()>>,
    /// Whether a sign-in link would work with this router.
    pub accepts_stored_tokens: bool,
    query: BTreeMap<String, String>,
}

impl Call {
    pub async fn read(
        thorn: Thorn,
        authenticate: &impl Authenticate,
        create_lock: Arc<Mutex<()>>,
        operation: &Operation,
        request: Request,
    ) -> Result<Self, ApiError> {
        let (request, body) = request.into_parts();
        let caller = identify(&thorn, authenticate, operation, &request).await;
        let caller =
            caller.map_err(ApiError::unavailable)?.ok_or_else(ApiError::unauthenticated)?;
        if !request.method.is_safe() && is_cross_site(&request) {
            return Err(ApiError::forbidden("A page on another site may not make this request."));
        }
        let query = read_query(&request, operation)?;
        let limit = if operation.request == Content::Json("Event") {
            thorn.admin().settings().payload_limit().saturating_add(MAX_BODY)
        } else {
            MAX_BODY
        };
        let body =
            read_body(&request.headers, body, limit).await.map_err(|status| match status {
                StatusCode::REQUEST_TIMEOUT => {
                    ApiError::new(status, "The body took too long to arrive.")
                }
                _ => ApiError::new(status, format!("The body may have at most {limit} bytes.")),
            })?;
        let accepts_stored_tokens = authenticate.accepts_stored_tokens();
        Ok(Self { thorn, caller, request, body, create_lock, accepts_stored_tokens, query })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.request, name)
    }

    /// The `{id}` of the path, which is its second part in every route.
    pub fn id<Id: FromStr>(&self) -> Result<Id, ApiError> {
        self.request
            .uri
            .path()
            .split('/')
            .nth(2)
            .and_then(|id| {
                percent_encoding::percent_decode_str(id).decode_utf8().ok()?.parse().ok()
            })
            .ok_or_else(ApiError::not_found)
    }

    /// A query parameter.
    pub fn query_text(&self, name: &str) -> Option<String> {
        self.query.get(name).cloned()
    }

    /// A query parameter, parsed. `what` describes a good value, for the error.
    pub fn query_parsed<T: FromStr>(&self, name: &str, what: &str) -> Result<Option<T>, ApiError> {
        self.query
            .get(name)
            .map(|value| value.trim().parse())
            .transpose()
            .map_err(|_| ApiError::field(name, format!("give {what}")))
    }

    /// A query parameter that is true or false, and false if it is missing.
    pub fn query_flag(&self, name: &str) -> Result<bool, ApiError> {
        let flag = self.query.get(name).map_or(Ok(false), |text| parse_bool(text));
        flag.map_err(|reason| ApiError::field(name, reason))
    }

    /// A query parameter that is a time or an age.
    pub fn query_time(&self, name: &str) -> Result<Option<SystemTime>, ApiError> {
        let read = |text: &String| {
            parse_time_or_age(text).or_else(|reason| {
                // The `+` of a zone arrives as a space, unless the client has encoded it.
                let (time, zone) = text.rsplit_once(' ').ok_or(&reason)?;
                parse_time(&format!("{time}+{zone}")).map_err(|_| reason)
            })
        };
        self.query.get(name).map(read).transpose().map_err(|reason| ApiError::field(name, reason))
    }

    pub fn limit(&self) -> Result<usize, ApiError> {
        let what = format!("a number from 1 to {MAX_PAGE_SIZE}");
        let limit = self.query_parsed("limit", &what)?.unwrap_or(DEFAULT_PAGE_SIZE);
        if !(1..=MAX_PAGE_SIZE).contains(&limit) {
            return Err(ApiError::field("limit", format!("give {what}")));
        }
        Ok(limit)
    }

    /// The caller within the tenant and owner of the query. `None` if those are someone else's.
    pub fn narrowed(&self) -> Option<Caller> {
        self.caller.narrowed(self.query_text("tenant"), self.query_text("owner"))
    }

    /// The same for the tenant and owner of the body.
    pub fn narrowed_by_body(&self) -> Result<Option<Caller>, ApiError> {
        let body = Body::read_any(self)?;
        Ok(self.caller.narrowed(body.text("tenant")?, body.text("owner")?))
    }

    fn content_type(&self) -> String {
        self.header("content-type").unwrap_or_default().to_ascii_lowercase()
    }

    fn trimmed_body(&self) -> &[u8] {
        self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body).trim_ascii()
    }

    /// curl labels every body as a form unless it is told otherwise, so one that starts with a brace is
    /// read as JSON whatever its label.
    pub fn is_form(&self) -> bool {
        let body = self.trimmed_body();
        let is_labelled = self.content_type().starts_with("application/x-www-form-urlencoded");
        body.is_empty() || (is_labelled && !body.starts_with(b"{"))
    }

    /// The body's fields, from JSON or a form.
    pub fn fields(&self) -> Result<Map<String, Value>, ApiError> {
        if self.content_type().starts_with("multipart/") {
            return Err(ApiError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "Send JSON, or application/x-www-form-urlencoded.",
            ));
        }
        let body = self.trimmed_body();
        if self.is_form() { form_fields(body) } else { json_fields(body) }
    }

    /// The absolute URL of `path` in this router, as the client reaches it.
    pub fn url(&self, path: &str) -> String {
        let own = self.request.uri.path();
        let mounted = self
            .request
            .extensions
            .get::<OriginalUri>()
            .and_then(|original| original.path().strip_suffix(own))
            .unwrap_or_default();
        let scheme =
            self.header("x-forwarded-proto").filter(|scheme| *scheme == "https").unwrap_or("http");
        let proxied = self.header("x-forwarded-prefix").unwrap_or_default().trim_end_matches('/');
        format!("{scheme}://{}{proxied}{mounted}{path}", host(&self.request).unwrap_or("localhost"))
    }

    /// Responds with the first `limit` of `items`, each given with its id.
    ///
    /// The caller fetches one item more than that. If it is there, a `Link` header points to the
    /// next page, with the last id of this one in the query parameter called `cursor`.
    pub fn page<T: Serialize>(
        &self,
        mut items: Vec<(impl ToString, T)>,
        limit: usize,
        cursor: &str,
    ) -> Response {
        let next = (items.len() > limit).then(|| {
            let mut query = self.query.clone();
            query.insert(cursor.to_owned(), items[limit - 1].0.to_string());
            let query =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
            [(LINK, format!("<{}?{query}>; rel=\"next\"", self.url(self.request.uri.path())))]
        });
        items.truncate(limit);
        (next, Json(Vec::from_iter(items.into_iter().map(|(_, item)| item)))).into_response()
    }
}

async fn identify(
    thorn: &Thorn,
    authenticate: &impl Authenticate,
    operation: &Operation,
    request: &Parts,
) -> Result<Option<Caller>, BoxError> {
    if operation.path == sign_in::PATH
        && authenticate.accepts_stored_tokens()
        && let Some(token) = presented_token(request)
        && let Some(holder) = Tokens::new(thorn.clone()).find(token).await?
    {
        return Ok(Some(holder));
    }
    authenticate.authenticate(request).await
}

/// Runs work that takes many batches, and that must not stop half way if the client goes away.
pub(super) async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, thorn_diesel::Error>> + Send + 'static,
) -> Result<T, ApiError> {
    Ok(tokio::spawn(work).await.map_err(ApiError::unavailable)??)
}

/// The query parameters that have a value. One that the operation does not take is an error.
fn read_query(
    request: &Parts,
    operation: &Operation,
) -> Result<BTreeMap<String, String>, ApiError> {
    let mut query = single_values(request.uri.query().unwrap_or_default().as_bytes())?;
    // `format=json` is how clients of Django REST framework ask for what they get anyway.
    query.retain(|name, value| !value.is_empty() && name != "format");
    if let Some(name) = query.keys().find(|name| !operation.query.contains(&name.as_str())) {
        return Err(ApiError::field(
            name,
            format!("there is no such parameter; this route has [{}]", operation.query.join(", ")),
        ));
    }
    if let Some((name, _)) = query.iter().find(|(_, value)| value.contains('\0')) {
        return Err(ApiError::field(name, "it contains a NUL character"));
    }
    Ok(query)
}

fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name)?.to_str().ok()
}

fn host(request: &Parts) -> Option<&str> {
    header(request, "x-forwarded-host")
        .or_else(|| header(request, "host"))
        .or_else(|| request.uri.authority().map(|authority| authority.as_str()))
}

/// Whether a browser sent the request for another site, perhaps with the user's cookies.
///
/// Such a page cannot add a bearer token of the user's, and a client that is no browser sends
/// neither header.
fn is_cross_site(request: &Parts) -> bool {
    if header(request, "authorization")
        .is_some_and(|value| value.to_ascii_lowercase().starts_with("bearer "))
    {
        return false;
    }
    match (header(request, "sec-fetch-site"), request.headers.get("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin
            .to_str()
            .ok()
            .and_then(|origin| origin.split_once("://"))
            .is_none_or(|(_, site)| Some(site) != host(request)),
        (None, None) => false,
    }
}
