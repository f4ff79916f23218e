//! The checks on a [`Subscription`] that need neither the database nor the network.

use super::secret::SigningKey;
use super::{Subscription, TargetUrl};
use crate::error::{Error, Result};
use crate::event::label::{MAX_LABEL, MAX_NAME, check_label};
use crate::event::pattern::check_pattern;

const MAX_TARGETS: usize = 16;
const MAX_DESCRIPTION: usize = 2048;
pub(super) const MAX_TTL_MINUTES: i64 = 100 * 365 * 24 * 60;

impl Subscription {
    /// Checks everything that does not depend on what is stored, and parses the targets.
    pub(crate) fn check(&self) -> Result<Vec<TargetUrl>> {
        let require = |holds: bool, field, reason| {
            holds.then_some(()).ok_or_else(|| Error::invalid(field, reason))
        };
        self.pattern.as_deref().map_or(Ok(()), check_pattern)?;
        for (field, label, max) in [
            ("tenant", &self.tenant, MAX_NAME),
            ("owner", &self.owner, MAX_NAME),
            ("name", &self.name, MAX_NAME),
            ("subject", &self.subject, MAX_LABEL),
        ] {
            label.as_deref().map_or(Ok(()), |label| check_label(field, label, max))?;
        }
        require(
            self.name.iter().flat_map(|name| name.chars()).all(is_name_char),
            "name",
            "use only letters, digits and -._~",
        )?;
        let description = self.description.as_deref().unwrap_or_default();
        require(
            description.chars().count() <= MAX_DESCRIPTION,
            "description",
            "it is longer than 2048 characters",
        )?;
        require(!description.contains('\0'), "description", "it contains a NUL character")?;
        let rate = self.rate_limit.unwrap_or_default();
        require(
            rate == 0.0 || (0.001..=1e6).contains(&rate),
            "rate_limit",
            "it must be 0, or from 0.001 to 1000000",
        )?;
        let ttl = self.ttl_minutes.unwrap_or_default();
        require(ttl <= MAX_TTL_MINUTES, "ttl_minutes", "it is more than 100 years; 0 means never")?;
        let mut fields = self.filter.iter().flatten();
        let is_field = |(path, value): (&String, &serde_json::Value)| {
            !path.split('.').any(str::is_empty) && !value.is_array() && !value.is_object()
        };
        require(
            fields.all(is_field),
            "filter",
            "give paths such as data.state, each with a string, number, boolean or null",
        )?;
        require(
            serde_json::json!(self.filter).to_string().len() <= MAX_LABEL,
            "filter",
            "it is longer than 8192 bytes",
        )?;
        self.secret.as_ref().map(SigningKey::new).transpose()?;
        self.headers.as_ref().map_or(Ok(()), |headers| headers.check())?;
        require(self.addresses.len() <= MAX_TARGETS, "targets", "a subscription has at most 16")?;
        let targets = self
            .addresses
            .iter()
            .map(|address| TargetUrl::parse(address))
            .collect::<Result<Vec<_>>>()?;
        let is_repeat = |(at, target): (usize, &TargetUrl)| {
            targets[..at].iter().any(|earlier| earlier.0 == target.0)
        };
        require(!targets.iter().enumerate().any(is_repeat), "targets", "one is given twice")?;
        Ok(targets)
    }
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-._~".contains(c)
}
