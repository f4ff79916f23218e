//! Values as people write them. Settings, flags, forms and files all read them here, so that a form
//! which one of them takes is taken by all.

mod duration;
mod size;
mod time;

pub use self::duration::parse_duration;
pub(crate) use self::size::parse_size;
pub use self::time::{parse_time, parse_time_or_age};

/// Reads `true`, `yes`, `on` or `1`, or their opposites, in any case.
pub fn parse_bool(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("give true or false".to_owned()),
    }
}

/// `text` without the spaces and the pair of quotes around it.
pub fn unquote(text: &str) -> &str {
    let text = text.trim();
    let inside = |(open, close): (char, char)| text.strip_prefix(open)?.strip_suffix(close);
    [('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’')]
        .into_iter()
        .find_map(inside)
        .map_or(text, str::trim)
}

/// A content type in lower case, and without its parameters.
pub fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Whether CloudEvents counts data of this content type as JSON.
pub fn is_json_type(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    media_type.ends_with("/json") || media_type.ends_with("+json")
}
