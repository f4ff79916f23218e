//! The settings of the console, which `thorn-server` reads.

use std::time::Duration;

use url::Url;

use super::Settings;

/// How the console looks, where it is, and what it may offer to an owner.
#[allow(missing_docs)]
pub struct ConsoleOptions<'a> {
    pub name: &'a str,
    pub color: Option<&'a str>,
    pub frame_origins: &'a [String],
    pub url: Option<&'a str>,
    pub session: Duration,
    pub owner_email: bool,
    pub https_only: bool,
}

impl Settings {
    #[doc(hidden)]
    pub fn console_options(&self) -> ConsoleOptions<'_> {
        ConsoleOptions {
            name: &self.console_name,
            color: self.console_color.as_deref(),
            frame_origins: &self.console_frame_origins,
            url: self.console_url.as_deref(),
            session: self.console_session,
            owner_email: self.owner_email,
            https_only: self.https_only,
        }
    }
}

pub(super) fn is_name(text: &str) -> bool {
    (1..=80).contains(&text.trim().chars().count()) && !text.contains(char::is_control)
}

/// `#rgb` or `#rrggbb`.
pub(super) fn is_color(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|digits| {
        matches!(digits.len(), 3 | 6) && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    })
}

/// A URL to which a fragment can be added, and that can be shown to anyone.
pub(super) fn is_page(text: &str) -> bool {
    Url::parse(text).is_ok_and(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    })
}

/// It goes into a header as it is written, so it may have no sign that means something there.
pub(super) fn is_origin(text: &str) -> bool {
    let Some((_, host)) = text.trim_end_matches('/').split_once("://") else { return false };
    let host = host.strip_prefix("*.").unwrap_or(host);
    is_page(text)
        && text.starts_with("http")
        && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-:".contains(c))
}
