//! Orders the handlers of one event by the depth of their keys: those of `record` have their
//! attempt before those of `record.created`.
//!
//! Only claims that this worker holds are waited for, so a handler that fails or has no worker
//! holds no other back.

use std::collections::HashMap;

use crate::event::EventId;
use crate::store::Lease;
use crate::subscription::TargetId;

/// For each event, the targets of its handlers whose outcome is not yet stored, with their depths.
#[derive(Default)]
pub(super) struct Chains(HashMap<EventId, Vec<(TargetId, usize)>>);

impl Chains {
    pub fn add(&mut self, lease: Lease, depth: usize) {
        self.0.entry(lease.event).or_default().push((lease.target, depth));
    }

    pub fn must_wait(&self, lease: Lease, depth: usize) -> bool {
        self.0
            .get(&lease.event)
            .is_some_and(|handlers| handlers.iter().any(|(_, other)| *other < depth))
    }

    pub fn remove(&mut self, lease: Lease) {
        if let Some(handlers) = self.0.get_mut(&lease.event) {
            handlers.retain(|(target, _)| *target != lease.target);
            if handlers.is_empty() {
                self.0.remove(&lease.event);
            }
        }
    }
}
