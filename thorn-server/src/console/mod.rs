//! The console: one page that holds no data and calls the API.
//!
//! Its style and script are inline, so it needs no other URL and works under any prefix.

use axum::body::Bytes;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use thorn_core::internal::ConsoleOptions;

const DEFAULT_COLOR: &str = "#17694a";

const STYLE: &str = include_str!("console.css");
const SCRIPT: &str = concat!(
    include_str!("dom.js"),
    include_str!("text.js"),
    include_str!("forms.js"),
    include_str!("chart.js"),
    include_str!("api.js"),
    include_str!("brand.js"),
    include_str!("sign_in.js"),
    include_str!("overview.js"),
    include_str!("schema.js"),
    include_str!("catalog.js"),
    include_str!("subscriptions.js"),
    include_str!("subscription_fields.js"),
    include_str!("subscription_form.js"),
    include_str!("recovery.js"),
    include_str!("subscription.js"),
    include_str!("deliveries.js"),
    include_str!("customers.js"),
    include_str!("parked.js"),
    include_str!("main.js"),
);

/// The page, and the policy that lets only its own script and style run.
#[derive(Clone)]
pub(crate) struct Page {
    html: Bytes,
    policy: String,
}

impl Page {
    /// The settings have checked that the colour and the origins hold no markup.
    pub fn new(options: &ConsoleOptions<'_>) -> Self {
        // A browser hashes the text with its line ends normalised, and a checkout may have changed them.
        let [style, script] = [STYLE, SCRIPT].map(|text| text.replace('\r', ""));
        let origins = options.frame_origins.iter().map(|origin| origin.trim_end_matches('/'));
        let policy = format!(
            "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; \
             connect-src 'self'; img-src data:; \
             form-action 'none'; base-uri 'none'; frame-ancestors {}",
            hash(&style),
            hash(&script),
            Vec::from_iter(["'self'"].into_iter().chain(origins)).join(" "),
        );
        // The script is full of braces, so it goes in last.
        let html = include_str!("index.html")
            .replace("{color}", options.color.unwrap_or_default())
            .replace("{icon}", options.color.unwrap_or(DEFAULT_COLOR).trim_start_matches('#'))
            .replace("{name}", &as_html(options.name))
            .replace("{style}", &style)
            .replace("{script}", &script);
        Self { html: html.into(), policy }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let headers = [
            (CONTENT_SECURITY_POLICY, self.policy.as_str()),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "same-origin"),
            (CACHE_CONTROL, "no-cache"),
        ];
        (headers, Html(self.html)).into_response()
    }
}

fn hash(text: &str) -> String {
    STANDARD.encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()))
}

/// Every character but letters and digits becomes a reference, so none is markup or a placeholder.
fn as_html(text: &str) -> String {
    let escape = |c: char| match c.is_alphanumeric() {
        true => c.to_string(),
        false => format!("&#{};", u32::from(c)),
    };
    text.chars().map(escape).collect()
}
