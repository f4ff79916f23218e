//! Whose data to erase from the log, and how much that came to.

use std::fmt::Display;

use serde::Serialize;

use crate::error::{Error, Result};
use crate::event::DEFAULT_TENANT;
use crate::event::limits::{MAX_NAME, MAX_TEXT, check_text};

/// Selects the events whose payloads, contexts and recorded answers `thorn.erase(..)` removes.
///
/// The events are always of one tenant.
///
/// ```
/// # use thorn_core::Erasure;
/// let one_user = Erasure::of_subject("users/7").tenant("acme");
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct Erasure {
    #[doc(hidden)]
    pub tenant: String,
    #[doc(hidden)]
    pub subject: Option<String>,
    #[doc(hidden)]
    pub sender: Option<String>,
    #[doc(hidden)]
    pub dry_run: bool,
}

impl Erasure {
    /// All events of a tenant.
    pub fn of_tenant(tenant: impl Display) -> Self {
        Self { tenant: tenant.to_string(), subject: None, sender: None, dry_run: false }
    }

    /// The events with exactly this subject. The tenant is `default` unless set.
    pub fn of_subject(subject: impl Display) -> Self {
        Self { subject: Some(subject.to_string()), ..Self::of_tenant(DEFAULT_TENANT) }
    }

    /// The events with this sender. The tenant is `default` unless set.
    pub fn of_sender(sender: impl Display) -> Self {
        Self { sender: Some(sender.to_string()), ..Self::of_tenant(DEFAULT_TENANT) }
    }

    /// Sets the tenant.
    pub fn tenant(self, tenant: impl Display) -> Self {
        Self { tenant: tenant.to_string(), ..self }
    }

    /// Only counts what would be erased, and changes nothing.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_text("tenant", &self.tenant, MAX_NAME)?;
        for (field, text) in [("subject", &self.subject), ("sender", &self.sender)] {
            if text.as_deref() == Some("") {
                return Err(Error::invalid(field, "it is empty; give the one to erase"));
            }
            text.iter().try_for_each(|text| check_text(field, text, MAX_TEXT))?;
        }
        Ok(())
    }
}

/// What an [`Erasure`] has done, or in a dry run would do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Erased {
    /// The events that were not erased before.
    pub events: u64,
    /// Their deliveries that were pending.
    pub cancelled: u64,
    /// The changes that triggers have saved and that are not events yet, waiting or parked. Whose they
    /// are is not known, so none is erased. Erase again once they are gone.
    pub unconverted_changes: u64,
}
