//! Checks a [`Subscription`], and writes it into a stored row.

use url::Url;
use uuid::Uuid;

use super::breaker::CircuitBreaker;
use super::guard::redact;
use super::secret::{Secret, SigningKey};
use super::vault::Vault;
use super::{Options, Secrets, Subscription};
use crate::clock::Micros;
use crate::error::{Error, Result};
use crate::event::DEFAULT_TENANT;
use crate::event::label::{MAX_LABEL, MAX_NAME, check_label};
use crate::event::pattern::check_pattern;
use crate::settings::Settings;
use crate::store::{SubscriptionLookup, SubscriptionRow, TargetId, TargetRow};
use crate::text::cut;
use crate::transport::{EMAIL, WEBHOOK};

const MAX_TARGETS: usize = 16;
const MAX_URL: usize = 4096;
const MAX_DESCRIPTION: usize = 2048;
const MAX_TTL_MINUTES: i64 = 100 * 365 * 24 * 60;

/// A well-formed address.
pub(crate) struct Target(pub Url);

impl Target {
    /// The errors never quote the address, which may hold a password.
    pub fn parse(address: &str) -> Result<Self> {
        let refuse = |reason: &str| Error::invalid("url", reason);
        let url = Url::parse(address.trim()).map_err(|error| {
            refuse(&format!("{error}; write it as in https://example.com/hook"))
        })?;
        match url.scheme() {
            _ if url.as_str().len() > MAX_URL => Err(refuse("it is longer than 4096 characters")),
            "http" | "https" => Ok(Self(url)),
            "mailto"
                if url.query().is_none() && url.fragment().is_none() && is_mailbox(url.path()) =>
            {
                Ok(Self(url))
            }
            "mailto" => Err(refuse("write one plain address, as in mailto:ops@example.com")),
            _ => Err(refuse("it must start with http://, https:// or mailto:")),
        }
    }

    pub fn kind(&self) -> &'static str {
        if self.0.scheme() == "mailto" { EMAIL } else { WEBHOOK }
    }

    pub fn label(&self) -> String {
        redact(&self.0)
    }
}

fn is_mailbox(address: &str) -> bool {
    let is_dotted = |text: &str, signs: &str| {
        text.split('.').all(|part| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        })
    };
    let parts =
        address.split_once('@').filter(|(user, _)| user.len() <= 64 && address.len() <= 254);
    parts.is_some_and(|(user, domain)| is_dotted(user, "!$&'*+-=_~") && is_dotted(domain, "-"))
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-._~".contains(c)
}

impl Subscription {
    pub(crate) fn tenant_or_default(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    /// Checks everything that does not depend on what is stored, and parses the targets.
    pub(crate) fn check(&self) -> Result<Vec<Target>> {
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
            .map(|address| Target::parse(address))
            .collect::<Result<Vec<_>>>()?;
        let is_repeat = |(at, target): (usize, &Target)| {
            targets[..at].iter().any(|earlier| earlier.0 == target.0)
        };
        require(!targets.iter().enumerate().any(is_repeat), "targets", "one is given twice")?;
        Ok(targets)
    }

    /// A row with the defaults, for [`apply`](Self::apply) to fill.
    pub(crate) fn blank_row(
        &self,
        settings: &Settings,
        vault: &Vault,
        now: Micros,
    ) -> SubscriptionRow {
        let ttl_minutes = settings.subscription_ttl_minutes;
        let mut row = SubscriptionRow {
            uuid: Uuid::now_v7(),
            tenant: self.tenant_or_default().to_owned(),
            owner: self.owner.clone(),
            name: self.generated_name(),
            enabled: true,
            expires_at: expiry(ttl_minutes, now),
            created_at: now,
            ..SubscriptionRow::default()
        };
        Options { ttl_minutes, ..Options::default() }.store(&mut row);
        Secrets { secret: Secret::generate().expose().to_owned(), ..Secrets::default() }
            .store(&mut row, vault);
        row
    }

    /// `creator~owner~tenant~subject~xxxx`.
    fn generated_name(&self) -> String {
        let owner = self.owner.as_deref().unwrap_or("operator");
        let subject = self.subject.as_deref().filter(|subject| *subject != "*").unwrap_or("ALL");
        let creator = self.creator.as_deref().unwrap_or(owner);
        let parts =
            [cut(creator, 64), cut(owner, 64), cut(self.tenant_or_default(), 64), cut(subject, 40)];
        let suffix: String = std::iter::repeat_with(fastrand::alphanumeric).take(4).collect();
        format!("{}~{suffix}", parts.join("~").replace(|c| !is_name_char(c), "_"))
    }

    /// Overwrites what is set. Everything is sealed anew, so saving a row moves it to the current key.
    pub(crate) fn apply(
        self,
        targets: &[Target],
        row: &mut SubscriptionRow,
        vault: &Vault,
        now: Micros,
    ) -> Result<()> {
        fn set<T>(field: &mut T, value: Option<T>) {
            value.into_iter().for_each(|value| *field = value);
        }
        if self.tenant.is_some_and(|tenant| tenant != row.tenant) {
            return Err(Error::invalid("tenant", "it cannot change; make a new subscription"));
        }
        if self.owner.is_some() && self.owner != row.owner {
            return Err(Error::invalid("owner", "it cannot change; make a new subscription"));
        }
        set(&mut row.pattern, self.pattern);
        set(&mut row.name, self.name);
        set(&mut row.enabled, self.enabled);
        set(&mut row.paused, self.paused);

        let mut options = Options::load(row)?;
        set(&mut options.description, self.description);
        set(&mut options.subject, self.subject.map(|subject| Some(subject).filter(|s| s != "*")));
        set(&mut options.filter, self.filter);
        set(&mut options.format, self.format);
        set(&mut options.content_type, self.content_type.map(Some));
        set(&mut options.digest, self.digest);
        set(&mut options.signer, self.signer.map(Some));
        set(&mut options.unordered, self.ordered.map(|ordered| !ordered));
        set(&mut options.rate_limit, self.rate_limit);
        if let Some(minutes) = self.ttl_minutes.filter(|minutes| *minutes != options.ttl_minutes) {
            (options.ttl_minutes, row.expires_at) = (minutes, expiry(minutes, now));
        }
        row.spacing =
            if options.rate_limit > 0.0 { (1e6 / options.rate_limit).ceil() as Micros } else { 0 };
        options.store(row);

        let mut secrets = Secrets::load(row, vault)?;
        if let Some(secret) = self.secret.filter(|secret| secret.expose() != secrets.secret) {
            (secrets.secret, secrets.previous) = (secret.expose().to_owned(), Vec::new());
        }
        set(&mut secrets.headers, self.headers);
        secrets.store(row, vault);

        for target in &mut row.targets {
            target.address = vault.open(&target.address, row.uuid)?;
            if self.enabled == Some(true) && target.disabled.take().is_some() {
                target.breaker = CircuitBreaker::default();
            }
        }
        if !targets.is_empty() {
            row.targets = replace_targets(std::mem::take(&mut row.targets), targets);
        }
        for target in &mut row.targets {
            target.address = vault.seal(&target.address, row.uuid);
        }
        let label = row.targets.first().map_or("", |target| &target.label);
        row.fingerprint =
            SubscriptionLookup::fingerprint(&row.tenant, row.owner.as_deref(), &row.pattern, label);
        Ok(())
    }
}

pub(crate) fn expiry(ttl_minutes: i64, now: Micros) -> Option<Micros> {
    (ttl_minutes > 0).then(|| now + ttl_minutes.min(MAX_TTL_MINUTES) * 60_000_000)
}

/// A new address takes over the row of one that is dropped, so that after correcting a URL the
/// failed deliveries can be replayed to it.
fn replace_targets(stored: Vec<TargetRow>, wanted: &[Target]) -> Vec<TargetRow> {
    // A client that never saw a URL's secret parts sends its label back.
    let is_same = |row: &TargetRow, target: &Target| {
        [&row.address, &row.label].contains(&&target.0.to_string())
    };
    let (mut kept, mut dropped): (Vec<_>, Vec<_>) =
        stored.into_iter().partition(|row| wanted.iter().any(|target| is_same(row, target)));
    let mut place = |target: &Target| {
        if let Some(at) = kept.iter().position(|row| is_same(row, target)) {
            return kept.remove(at);
        }
        let reused = dropped.iter().position(|row| row.kind == target.kind());
        TargetRow {
            id: reused.map_or(TargetId::UNSAVED, |at| dropped.remove(at).id),
            kind: target.kind().to_owned(),
            label: target.label(),
            address: target.0.to_string(),
            ..TargetRow::default()
        }
    };
    wanted.iter().map(&mut place).collect()
}
