//! Keeps advice about the `THORN_*` settings from callers who cannot change them.
//!
//! Reasons are reworded as they are shown, and not where they are made, since the log also holds those
//! that earlier releases wrote.

use serde_json::Value;

use crate::caller::{Caller, Role};

/// The reasons that name a setting as the cause, each by that setting and in other words. In any other,
/// a clause that names one is advice, and is left out.
const CAUSES: [(&str, &str); 4] = [
    ("THORN_HTTPS_ONLY", "plain http is not allowed; use an https URL"),
    ("THORN_BLOCK_NETWORKS", "that address is not allowed"),
    ("THORN_DISABLE_AFTER", "every attempt failed for too long"),
    ("THORN_ENCRYPTION_KEY", "the service cannot read this subscription"),
];

/// Rewords `reason`, which is text or null, unless `caller` is the operator.
pub(super) fn reword_for(caller: &Caller, reason: &mut Value) {
    if caller.role != Role::Operator
        && let Value::String(text) = reason
        && text.contains("THORN_")
    {
        *text = without_advice(text);
    }
}

/// The same for one field of each object in `items`.
pub(super) fn reword_each_for(caller: &Caller, items: &mut Value, field: &str) {
    for item in items.as_array_mut().into_iter().flatten() {
        reword_for(caller, &mut item[field]);
    }
}

fn without_advice(reason: &str) -> String {
    if let Some((_, words)) = CAUSES.iter().find(|(setting, _)| reason.contains(setting)) {
        return (*words).to_owned();
    }
    let clauses = reason.split("; ").filter(|clause| !clause.contains("THORN_"));
    match Vec::from_iter(clauses).join("; ") {
        nothing if nothing.is_empty() => "the service does not allow this".to_owned(),
        kept => kept,
    }
}
