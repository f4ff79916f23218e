//! Which claim starts next.

pub(super) mod chains;
