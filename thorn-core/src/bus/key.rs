//! The keys on which handlers are registered, such as `record` or `record.created`.

/// The number of parts in a key. For one event, the handlers of shallower keys go first.
pub(super) fn depth(key: &str) -> usize {
    key.split('.').count()
}

/// A key takes the events of that name, and all whose names go on from it.
pub(super) fn patterns(key: &str) -> [String; 2] {
    [key.to_owned(), format!("{key}.*")]
}
