//! The checks on a [`Subscription`] that need neither the database nor the network.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::{Value, json};

use super::secret::SigningKey;
use super::{Subscription, TargetUrl};
use crate::error::{Error, Result};
use crate::event::limits::{MAX_NAME, MAX_TEXT, check_text};
use crate::event::pattern::check_pattern;

/// So many of the longest patterns fit in MySQL's `TEXT`.
const MAX_PATTERNS: usize = 200;
const MAX_TARGETS: usize = 16;
const MAX_RETRIES: usize = 100;
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(86_400);
const MAX_DESCRIPTION: usize = 2048;
pub(super) const MAX_TTL_MINUTES: i64 = 100 * 365 * 24 * 60;

impl Subscription {
    /// Checks everything that does not depend on what is stored, and parses the targets.
    pub(crate) fn check(&self) -> Result<Vec<TargetUrl>> {
        if let Some(patterns) = &self.patterns {
            check_patterns(patterns)?;
        }
        self.check_texts()?;
        if let Some(description) = &self.description {
            check_description(description)?;
        }
        self.check_limits()?;
        if let Some(filter) = &self.filter {
            check_filter(filter)?;
        }
        if let Some(secret) = &self.secret {
            SigningKey::new(secret)?;
        }
        if let Some(headers) = &self.headers {
            headers.check()?;
        }
        parse_targets(&self.addresses)
    }

    fn check_texts(&self) -> Result<()> {
        for (field, text, max_bytes) in [
            ("tenant", &self.tenant, MAX_NAME),
            ("owner", &self.owner, MAX_NAME),
            ("name", &self.name, MAX_NAME),
            ("subject", &self.subject, MAX_TEXT),
        ] {
            if let Some(text) = text {
                check_text(field, text, max_bytes)?;
            }
        }
        if self.name.as_ref().is_some_and(|name| !name.chars().all(is_name_char)) {
            return Err(Error::invalid("name", "use only letters, digits and -._~"));
        }
        Ok(())
    }

    fn check_limits(&self) -> Result<()> {
        if self.rate_limit.is_some_and(|rate| rate != 0.0 && !(0.001..=1e6).contains(&rate)) {
            return Err(Error::invalid("rate_limit", "it must be 0, or from 0.001 to 1000000"));
        }
        if self.ttl_minutes.is_some_and(|minutes| minutes > MAX_TTL_MINUTES) {
            return Err(Error::invalid("ttl_minutes", "it is more than 100 years; 0 means never"));
        }
        if self.timeout.flatten().is_some_and(|timeout| !TIMEOUTS.contains(&timeout)) {
            return Err(Error::invalid("timeout", "it must be from 1ms to 1 day"));
        }
        if self.retry_schedule.iter().flatten().any(|waits| waits.len() > MAX_RETRIES) {
            let reason = format!("it can have at most {MAX_RETRIES} waits");
            return Err(Error::invalid("retry_schedule", reason));
        }
        Ok(())
    }
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-._~".contains(c)
}

fn check_patterns(patterns: &[String]) -> Result<()> {
    if !(1..=MAX_PATTERNS).contains(&patterns.len()) {
        let reason = format!("give from 1 to {MAX_PATTERNS} patterns; `user.*` stands for many");
        return Err(Error::invalid("events", reason));
    }
    patterns.iter().try_for_each(|pattern| check_pattern(pattern))
}

fn check_description(description: &str) -> Result<()> {
    if description.chars().count() > MAX_DESCRIPTION {
        return Err(Error::invalid("description", "it is longer than 2048 characters"));
    }
    if description.contains('\0') {
        return Err(Error::invalid("description", "it contains a NUL character"));
    }
    Ok(())
}

fn check_filter(filter: &BTreeMap<String, Value>) -> Result<()> {
    for (path, value) in filter {
        if path.split('.').any(str::is_empty) || value.is_array() || value.is_object() {
            let reason =
                "give paths such as data.state, each with a string, number, boolean or null";
            return Err(Error::invalid("filter", reason));
        }
    }
    if json!(filter).to_string().len() > MAX_TEXT {
        return Err(Error::invalid("filter", "it is longer than 8192 bytes"));
    }
    Ok(())
}

fn parse_targets(addresses: &[String]) -> Result<Vec<TargetUrl>> {
    if addresses.len() > MAX_TARGETS {
        return Err(Error::invalid("targets", "a subscription has at most 16"));
    }
    let targets =
        addresses.iter().map(|address| TargetUrl::parse(address)).collect::<Result<Vec<_>>>()?;
    for (index, target) in targets.iter().enumerate() {
        if targets[..index].iter().any(|earlier| earlier.0 == target.0) {
            return Err(Error::invalid("targets", "one is given twice"));
        }
    }
    Ok(targets)
}
