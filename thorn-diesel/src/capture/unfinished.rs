//! The changes whose conversion has begun and not ended in time.
//!
//! A call that passes its deadline is abandoned, and can report nothing. Without a note made in
//! advance, each later call would get stuck at the same change.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::store::SavedChange;
use crate::store::changes::ChangeId;

/// How often each has been begun.
#[derive(Default)]
pub(super) struct Unfinished(Mutex<HashMap<ChangeId, u32>>);

impl Unfinished {
    pub fn tries(&self, change: &SavedChange) -> u32 {
        self.lock().get(&change.id).copied().unwrap_or(0)
    }

    pub fn begin(&self, part: &[SavedChange]) {
        let mut tries = self.lock();
        for change in part {
            *tries.entry(change.id).or_default() += 1;
        }
    }

    pub fn end(&self, part: &[SavedChange]) {
        let mut tries = self.lock();
        for change in part {
            tries.remove(&change.id);
        }
    }

    /// Forgets those that another worker has dealt with.
    pub fn keep_only(&self, oldest: &[SavedChange]) {
        self.lock().retain(|id, _| oldest.iter().any(|change| change.id == *id));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<ChangeId, u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
