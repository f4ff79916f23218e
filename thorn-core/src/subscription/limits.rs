//! The bounds that the operator sets on the timeout and the retry schedule of owners' subscriptions.

use std::time::Duration;

use super::{StoredOptions, Subscription};
use crate::clock::micros;
use crate::error::{Error, Result};

/// What an owner's subscription may ask for.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct OwnerLimits {
    pub max_timeout: Duration,
    pub max_retries: usize,
    pub min_retry_delay: Duration,
    pub max_retry_delay: Duration,
}

impl OwnerLimits {
    /// Fails if `requested` sets something beyond them.
    pub(crate) fn check(&self, requested: &Subscription) -> Result<()> {
        let Self { max_timeout, max_retries, min_retry_delay, max_retry_delay } = *self;
        if requested.timeout.flatten().is_some_and(|timeout| timeout > max_timeout) {
            let reason = format!(
                "it can be at most {max_timeout:?}; the operator can raise THORN_OWNER_MAX_TIMEOUT"
            );
            return Err(Error::invalid("timeout", reason));
        }
        let Some(Some(waits)) = &requested.retry_schedule else { return Ok(()) };
        let reason = if waits.len() > max_retries {
            format!(
                "it can have at most {max_retries} waits; the operator can raise \
                 THORN_OWNER_MAX_RETRIES"
            )
        } else if waits.iter().any(|wait| !(min_retry_delay..=max_retry_delay).contains(wait)) {
            format!(
                "each wait must be from {min_retry_delay:?} to {max_retry_delay:?}; the operator can \
                 change THORN_OWNER_MIN_RETRY_DELAY and THORN_OWNER_MAX_RETRY_DELAY"
            )
        } else {
            return Ok(());
        };
        Err(Error::invalid("retry_schedule", reason))
    }

    /// Cuts what was stored under wider limits back to these.
    pub(crate) fn enforce(&self, options: &mut StoredOptions) {
        options.timeout = options.timeout.map(|timeout| timeout.min(micros(self.max_timeout)));
        if let Some(waits) = &mut options.retry_schedule {
            waits.truncate(self.max_retries);
            for wait in waits {
                *wait = (*wait).max(micros(self.min_retry_delay)).min(micros(self.max_retry_delay));
            }
        }
    }
}
