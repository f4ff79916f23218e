//! The one rule on which events are kept from which subscriptions, whatever their patterns.

use std::collections::HashSet;

use crate::event::EventFlags;

/// The names of the event types that the catalog keeps from owners.
#[derive(Default)]
pub struct InternalTypes(pub HashSet<String>);

impl InternalTypes {
    /// Whether an event with this name and these flags may not be sent to a subscription. An erased
    /// one goes to none.
    pub fn withhold(&self, name: &str, flags: EventFlags, has_owner: bool) -> bool {
        let is_internal = || flags.contains(EventFlags::INTERNAL) || self.0.contains(name);
        flags.contains(EventFlags::ERASED) || (has_owner && is_internal())
    }
}
