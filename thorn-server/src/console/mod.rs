//! The console: one page that holds no data and calls the API.
//!
//! Its style and script are inline, so it needs no other URL and works under any prefix.

use std::sync::LazyLock;

use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{Html, IntoResponse};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const STYLE: &str = include_str!("console.css");
const SCRIPT: &str = concat!(
    include_str!("dom.js"),
    include_str!("forms.js"),
    include_str!("chart.js"),
    include_str!("api.js"),
    include_str!("overview.js"),
    include_str!("subscriptions.js"),
    include_str!("deliveries.js"),
    include_str!("parked.js"),
    include_str!("main.js"),
);

/// The page, and the policy that lets only its own script and style run.
static PAGE: LazyLock<(String, String)> = LazyLock::new(|| {
    // A browser hashes the text with its line ends normalised, and a checkout may have changed them.
    let [style, script] = [STYLE, SCRIPT].map(|text| text.replace('\r', ""));
    let hash =
        |text: &str| STANDARD.encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; \
         connect-src 'self'; img-src data:; \
         form-action 'none'; base-uri 'none'; frame-ancestors 'self'",
        hash(&style),
        hash(&script)
    );
    let html =
        include_str!("index.html").replace("<style></style>", &format!("<style>{style}</style>"));
    (html.replace("<script></script>", &format!("<script>{script}</script>")), policy)
});

pub(crate) async fn page() -> impl IntoResponse {
    let (html, policy) = &*PAGE;
    let headers = [
        (CONTENT_SECURITY_POLICY, policy.as_str()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, Html(html.as_str()))
}
