//! Splitting a batch that the database refuses, until each item at fault stands alone.

use super::{MetaLock, StoreConnection};
use crate::error::{Error, Result};

/// An item that was refused on its own, twice.
pub(super) struct Refused<'i, T> {
    pub index: usize,
    pub item: &'i T,
    pub error: Error,
}

/// Calls `run` on all of `items`, and after a refusal on each half in turn. `run` must be atomic.
///
/// It fails, perhaps with some parts done, if the fault is not in the items but in the database.
pub(super) async fn run_in_parts<'i, 'c, T>(
    conn: &mut StoreConnection<'c>,
    items: &'i [T],
    mut run: impl AsyncFnMut(&mut StoreConnection<'c>, &'i [T]) -> Result<()>,
) -> Result<Vec<Refused<'i, T>>> {
    let mut refused = Vec::new();
    // The last is the next to run.
    let mut parts = Vec::from_iter((!items.is_empty()).then_some(0..items.len()));
    let mut second_try = None;
    while let Some(part) = parts.pop() {
        let Err(error) = run(conn, &items[part.clone()]).await else { continue };
        if !probe_for_refusal(conn, &error).await {
            return Err(error);
        }
        if part.len() > 1 {
            let middle = part.start + part.len() / 2;
            parts.extend([middle..part.end, part.start..middle]);
        } else if second_try.replace(part.start) != Some(part.start) {
            // The error may have passed before the probe, as a deadlock or a busy SQLite does.
            parts.push(part);
        } else {
            refused.push(Refused { index: part.start, item: &items[part.start], error });
        }
    }
    Ok(refused)
}

/// Whether a statement failed although the database is there and takes writes. To find that out, it
/// briefly takes the shared lock.
pub(super) async fn probe_for_refusal(conn: &mut StoreConnection<'_>, error: &Error) -> bool {
    matches!(error, Error::Diesel(_))
        && conn.transaction(async |conn| MetaLock::take(conn).await).await.is_ok()
}

/// `text` as every database can hold it, with JSON's escapes in place of all that is not ASCII.
pub(super) fn to_ascii(text: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ 1..=127) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    text.encode_utf16().map(escape).collect()
}
