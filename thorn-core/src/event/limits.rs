//! Limits on the strings that are stored and compared, such as a tenant or a subject.

use crate::error::{Error, Result};

/// The longest tenant, owner or source, in bytes. These are indexed.
pub(crate) const MAX_NAME: usize = 255;

/// The longest subject, series, sender or user, in bytes.
pub(crate) const MAX_TEXT: usize = 8192;

/// Checks that a field is not empty, not too long, and fit for every database.
pub(crate) fn check_text(field: &'static str, text: &str, max_bytes: usize) -> Result<()> {
    let reason = if text.is_empty() {
        "it is empty; give a value or leave it out".to_owned()
    } else if text.len() > max_bytes {
        format!("it has {} bytes, and at most {max_bytes} fit", text.len())
    } else if text.contains('\0') {
        "it contains a NUL character, which databases cannot store".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::invalid(field, reason))
}
