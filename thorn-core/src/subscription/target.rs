//! A target's address: how it is parsed, which transport serves it, and how it is shown.

use url::Url;

use crate::error::{Error, Result};

/// The kinds of target that an address can name. Each has a transport.
pub(crate) const WEBHOOK: &str = "webhook";
pub(crate) const EMAIL: &str = "email";

/// What the kind of a handler's target starts with. The handler's name follows.
pub const HANDLER: &str = "handler:";

const MAX_URL: usize = 4096;

/// A well-formed address.
pub(crate) struct TargetUrl(pub Url);

impl TargetUrl {
    /// The errors never quote the address, which may hold a password.
    pub fn parse(address: &str) -> Result<Self> {
        let refuse = |reason: &str| Error::invalid("url", reason);
        if address.contains(" #") {
            return Err(refuse(
                "it seems to end in a comment; remove that, or write the space as %20",
            ));
        }
        let url = Url::parse(address.trim()).map_err(|error| {
            refuse(&format!("{error}; write it as in https://example.com/hook"))
        })?;
        match url.scheme() {
            _ if url.as_str().len() > MAX_URL => Err(refuse("it is longer than 4096 characters")),
            "http" | "https" => Ok(Self(url)),
            "mailto"
                if url.query().is_none() && url.fragment().is_none() && is_mailbox(url.path()) =>
            {
                Ok(Self(url))
            }
            "mailto" => Err(refuse("write one plain address, as in mailto:ops@example.com")),
            _ => Err(refuse("it must start with http://, https:// or mailto:")),
        }
    }

    /// The kind of target, which names its transport.
    pub fn kind(&self) -> &'static str {
        if self.0.scheme() == "mailto" { EMAIL } else { WEBHOOK }
    }

    /// The address as it may be shown and logged.
    pub fn label(&self) -> String {
        redact(&self.0)
    }
}

/// The addresses in `text`, which may have commas, semicolons or spaces between them.
///
/// A URL can have all of those, so they separate only where another address starts. In a query, which
/// may well list URLs, it takes a space.
pub(super) fn split_addresses(text: &str) -> Vec<String> {
    let is_separator = |c: char| c.is_whitespace() || c == ',' || c == ';';
    let lower = text.to_ascii_lowercase();
    let mut addresses = Vec::new();
    let mut start = 0;
    for (at, separator) in text.match_indices(is_separator) {
        let next = at + separator.len();
        let has_next =
            ["http://", "https://", "mailto:"].iter().any(|s| lower[next..].starts_with(s));
        if has_next && (separator.trim().is_empty() || !text[start..at].contains('?')) {
            addresses.push(text[start..at].trim_end_matches(is_separator));
            start = next;
        }
    }
    addresses.retain(|address| !address.is_empty());
    // A shell cuts `URL1, URL2` after the comma.
    addresses.push(text[start..].trim_end().trim_end_matches(','));
    addresses.into_iter().map(str::to_owned).collect()
}

fn is_mailbox(address: &str) -> bool {
    let is_dotted = |text: &str, signs: &str| {
        text.split('.').all(|part| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        })
    };
    let parts =
        address.split_once('@').filter(|(user, _)| user.len() <= 64 && address.len() <= 254);
    parts.is_some_and(|(user, domain)| is_dotted(user, "!$&'*+-=_~") && is_dotted(domain, "-"))
}

/// `url` without the parts that count as secrets.
fn redact(url: &Url) -> String {
    let mut shown = url.clone();
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    // These two fail only for URLs that cannot have credentials.
    let _ = shown.set_username(if has_credentials { "***" } else { "" });
    let _ = shown.set_password(None);
    shown.set_fragment(None);
    shown.set_query(url.query().map(|_| "***"));
    shown.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_only_where_another_address_starts() {
        assert_eq!(
            split_addresses(" http://a/?b, HTTPS://c;mailto:d@e,"),
            ["http://a/?b", "HTTPS://c", "mailto:d@e"]
        );
        for one in ["http://a/1,2;3", "http://a/?to=b,http://c", "http://a/b c", ""] {
            assert_eq!(split_addresses(one), [one]);
        }
    }

    #[test]
    fn credentials_and_query_are_hidden() {
        let url = "https://ada:pw@example.com/hook?token=t#f".parse().unwrap();
        assert_eq!(redact(&url), "https://***@example.com/hook?***");
    }
}
