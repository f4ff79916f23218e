//! Subscriptions: who wants which events, and where.

mod apply;
pub(crate) mod breaker;
mod check;
mod fields;
mod filter_input;
mod fingerprint;
mod format;
pub(crate) mod guard;
mod info;
mod internal_types;
mod limits;
pub(crate) mod probe;
pub(crate) mod router;
mod row;
pub(crate) mod secret;
mod signer;
mod stored;
pub(crate) mod system_event;
mod target;
mod upsert;
pub(crate) mod vault;
mod version;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::time::Duration;

use serde_json::Value;

pub(crate) use self::fields::FieldErrors;
pub use self::format::Format;
pub(crate) use self::format::JSON;
pub use self::info::{SubscriptionInfo, SubscriptionQuery, TargetInfo};
pub use self::internal_types::InternalTypes;
pub use self::limits::OwnerLimits;
pub use self::row::{
    EVERY_TENANT, SubscriptionId, SubscriptionLookup, SubscriptionRow, TargetId, TargetRow,
};
use self::secret::Secret;
pub use self::signer::{Digest, Signer};
pub(crate) use self::stored::{StoredOptions, StoredSecrets};
pub use self::target::HANDLER;
pub(crate) use self::target::{EMAIL, TargetUrl, WEBHOOK};
pub use self::upsert::{CheckedSubscription, OnRepeat};
pub use self::version::{CURRENT_REVISION, SubscriptionVersion, VersionId};
use crate::event::headers::Headers;

/// Which events to send where: a subscription to store, or changes to a stored one.
///
/// What is not set takes its default in a new subscription, and stays as it is in an existing one.
///
/// The methods never fail. `thorn.subscribe(..)` and `thorn.update_subscription(..)` check the
/// values, and give [`ThornError::Invalid`](crate::Error::Invalid) for one that breaks the rule of
/// its method. A tenant, owner or name can have from 1 to 255 bytes and a subject from 1 to 8,192,
/// with no NUL character.
///
/// ```
/// # use thorn_core::Subscription;
/// let subscription = Subscription::webhook("article.*", "https://example.com/hook")
///     .owner(42)
///     .header("Authorization", "Bearer s3cret");
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Subscription {
    pub(crate) patterns: Option<Vec<String>>,
    pub(crate) addresses: Vec<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) owner: Option<String>,
    pub(crate) name: Option<String>,
    creator: Option<String>,
    description: Option<String>,
    pub(crate) subject: Option<String>,
    filter: Option<BTreeMap<String, Value>>,
    format: Option<Format>,
    pub(crate) content_type: Option<String>,
    secret: Option<Secret>,
    digest: Option<Digest>,
    signer: Option<Signer>,
    headers: Option<Headers>,
    /// The names of the stored headers that stay beside `headers`.
    kept_headers: Vec<String>,
    ordered: Option<bool>,
    rate_limit: Option<f64>,
    /// In these two, `Some(None)` goes back to the default.
    timeout: Option<Option<Duration>>,
    retry_schedule: Option<Option<Vec<Duration>>>,
    pub(crate) ttl_minutes: Option<i64>,
    pub(crate) enabled: Option<bool>,
    paused: Option<bool>,
    pub(crate) origin: Origin,
}

/// Who asks for a subscription, which decides what it does to a stored one that it repeats.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Code, the REST API or the command. The stored one is enabled, and renewed if it has expired.
    #[default]
    Call,
    /// `thorn.toml`. It is applied at each start, and a restart must neither enable nor prolong it.
    SettingsFile,
}

impl Subscription {
    /// Posts the events that match `pattern` to `url`.
    ///
    /// In a pattern, `*` stands for one part of a name, and a final `*` for one or more.
    pub fn webhook(pattern: impl Into<String>, url: impl Into<String>) -> Self {
        Self::changes().pattern(pattern).target(url)
    }

    /// Mails the events that match `pattern` to `address`, one plain address such as
    /// `ops@example.com`.
    pub fn email(pattern: impl Into<String>, address: impl Display) -> Self {
        Self::changes().pattern(pattern).target(format!("mailto:{address}"))
    }

    /// Starts with nothing set, for changing a stored subscription.
    pub fn changes() -> Self {
        Self::default()
    }

    /// Sets the pattern of the event names that it takes, such as `order.*`.
    ///
    /// A pattern is written like an [event's name](crate::Event::new), but a whole part may be `*`.
    pub fn pattern(self, pattern: impl Into<String>) -> Self {
        self.patterns([pattern])
    }

    /// Sets from 1 to 200 patterns, in place of those that it has.
    ///
    /// An event that matches more than one is delivered once.
    pub fn patterns(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut seen = BTreeSet::new();
        let all = patterns.into_iter().map(|pattern| pattern.into().trim().to_owned());
        self.patterns = Some(all.filter(|pattern| seen.insert(pattern.clone())).collect());
        self
    }

    /// Adds a place to deliver to: an `http:`, `https:` or `mailto:` URL of at most 4,096
    /// characters. Text that lists several, with commas or spaces between them, adds them all.
    ///
    /// The targets given replace those stored. There can be 16, all different. A URL that the
    /// settings do not allow, such as one of `localhost`, gives
    /// [`ThornError::Refused`](crate::Error::Refused).
    pub fn target(mut self, url: impl Into<String>) -> Self {
        self.addresses.extend(target::split_addresses(&url.into()));
        self
    }

    /// Sets the tenant, whose events alone it gets. That is `default` otherwise, and cannot change
    /// later.
    pub fn tenant(mut self, tenant: impl Display) -> Self {
        self.tenant = Some(tenant.to_string());
        self
    }

    /// Says which of your customers it belongs to. That cannot change later.
    ///
    /// It then gets only public events, and those whose sender is this owner. A subscription with
    /// no owner is the operator's, and gets events whatever their sender.
    pub fn owner(mut self, owner: impl Display) -> Self {
        self.owner = Some(owner.to_string());
        self
    }

    /// Names it, with ASCII letters, digits and `-._~`. Subscribing again under that name updates
    /// it.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Says who made it, for the first part of a generated name.
    pub fn creator(mut self, creator: impl Display) -> Self {
        self.creator = Some(creator.to_string());
        self
    }

    /// Describes it, in at most 2,048 characters.
    pub fn description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into());
        self
    }

    /// Takes only events with exactly this subject. `*` takes all.
    pub fn subject(mut self, subject: impl Display) -> Self {
        self.subject = Some(subject.to_string());
        self
    }

    /// Takes only events whose payload has these values at these paths, such as `data.state`.
    ///
    /// A plain event's payload has no `data` around it. So where it has nothing at a path, the path is
    /// tried without its leading `data.`.
    ///
    /// Each value must be a string, a number, a boolean or null. As JSON, the filter can have 8,192
    /// bytes.
    pub fn filter(
        mut self,
        fields: impl IntoIterator<Item = (impl Into<String>, impl Into<Value>)>,
    ) -> Self {
        // JSONPath starts at `$`.
        let path = |given: String| given.strip_prefix("$.").map(str::to_owned).unwrap_or(given);
        let fields = fields.into_iter().map(|(given, value)| (path(given.into()), value.into()));
        self.filter = Some(fields.collect());
        self
    }

    /// Sets the shape of the body.
    pub fn format(mut self, format: Format) -> Self {
        self.format = Some(format);
        self
    }

    /// Sets the encoding: `application/json`, `application/x-www-form-urlencoded` or a codec's.
    ///
    /// Any other is refused, unless the builder's `codec` has added it.
    pub fn content_type(mut self, content_type: impl Into<String>) -> Self {
        self.content_type = Some(content_type.into());
        self
    }

    /// Signs its requests with this secret, which must be a [valid one](Secret).
    ///
    /// A new subscription without a secret is given a random one. A secret that this replaces stops
    /// signing at once; for an overlap, use `thorn.rotate_secret(..)`.
    pub fn secret(mut self, secret: impl Into<Secret>) -> Self {
        self.secret = Some(secret.into());
        self
    }

    /// Sets the hash function of the signature in the `Hook-HMAC` header.
    pub fn digest(mut self, digest: Digest) -> Self {
        self.digest = Some(digest);
        self
    }

    /// Sets how the `Hook-HMAC` header is computed, in place of the `hmac_signer` setting.
    pub fn signer(mut self, signer: Signer) -> Self {
        self.signer = Some(signer);
        self
    }

    /// Adds a request header, which is kept like a secret. The headers given replace those stored.
    ///
    /// They follow the rules of [`Event::header`](crate::Event::header).
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.get_or_insert_default().insert(name, value.to_string());
        self
    }

    /// Keeps one stored header while the others are replaced, without your knowing its value.
    ///
    /// It is refused if no header of that name is stored.
    pub fn keep_header(mut self, name: &str) -> Self {
        self.headers.get_or_insert_default();
        self.kept_headers.push(name.to_ascii_lowercase());
        self
    }

    /// Removes the stored request headers.
    pub fn no_headers(mut self) -> Self {
        self.headers = Some(Headers::default());
        self
    }

    /// Whether an event waits for the earlier ones of its series, as it does by default.
    pub fn ordered(mut self, ordered: bool) -> Self {
        self.ordered = Some(ordered);
        self
    }

    /// Limits each target to this many attempts a second, over all workers.
    ///
    /// It must be from 0.001 to 1,000,000, or 0 for no limit.
    pub fn rate_limit(mut self, per_second: f64) -> Self {
        self.rate_limit = Some(per_second);
        self
    }

    /// Sets how long one attempt may take, in place of the event's timeout and the setting.
    ///
    /// It must be from a millisecond to a day. An owner's may not exceed the setting
    /// `owner_max_timeout`.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(Some(timeout));
        self
    }

    /// Removes the subscription's own timeout, so that the event's or the setting applies again.
    pub fn default_timeout(mut self) -> Self {
        self.timeout = Some(None);
        self
    }

    /// Retries once after each of these waits, in place of the event's policy and the settings.
    ///
    /// An event with [`Retry::never`](crate::Retry::never) still gets no retry. There can be 100
    /// waits. An owner's must keep to the settings `owner_max_retries`, `owner_min_retry_delay` and
    /// `owner_max_retry_delay`.
    pub fn retry_schedule(mut self, waits: impl IntoIterator<Item = Duration>) -> Self {
        self.retry_schedule = Some(Some(waits.into_iter().collect()));
        self
    }

    /// Removes the subscription's own schedule, so that the event's policy or the settings apply
    /// again.
    pub fn default_retry_schedule(mut self) -> Self {
        self.retry_schedule = Some(None);
        self
    }

    /// Makes it expire this many minutes from now, within 100 years. 0 or less is never.
    pub fn ttl_minutes(mut self, minutes: i64) -> Self {
        self.ttl_minutes = Some(minutes);
        self
    }

    /// Whether it gets new events. Enabling also revives the targets that Thorn disabled.
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.enabled = Some(enabled);
        self
    }

    /// Whether its deliveries are held back. They are kept, and sent once it is no longer paused.
    pub fn paused(mut self, paused: bool) -> Self {
        self.paused = Some(paused);
        self
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let targets: Vec<_> =
            self.addresses.iter().map(|a| TargetUrl::parse(a).ok().map(|t| t.label())).collect();
        f.debug_struct("Subscription")
            .field("patterns", &self.patterns)
            .field("targets", &targets)
            .field("tenant", &self.tenant)
            .field("owner", &self.owner)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
