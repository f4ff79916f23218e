//! Settings. One table gives each its name, type, default and builder method.

mod console;
mod declared;
mod options;
mod sources;
mod value;
mod variables;

use std::path::PathBuf;
use std::time::Duration;

pub use self::console::ConsoleOptions;
use self::declared::Declared;
pub use self::declared::ListenerEntry;
use self::value::{Size, Value};
pub use self::variables::counts_as_unset;
use crate::error::{Error, Result, SettingsOrigin};
use crate::subscription::Signer;
use crate::subscription::guard::Network;
use crate::subscription::secret::Secret;
use crate::transport::{MailProvider, SmtpTls};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn days(count: u64) -> Duration {
    seconds(count * 86_400)
}

macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident($given:ty) $(as $stored:ty, by $convert:path)? = $default:expr;)*) => {
        /// How Thorn sends, retries and guards.
        ///
        /// Each method is also a key in `thorn.toml` and, in capitals after `THORN_`, a variable.
        /// Methods called after [`from_env`](Self::from_env) win over both.
        ///
        /// ```
        /// # use std::time::Duration;
        /// # use thorn_core::Settings;
        /// let settings = Settings::default()
        ///     .event_timeout(Duration::from_secs(10))
        ///     .allow_networks(["10.0.0.0/8".parse()?]);
        /// # Ok::<_, thorn_core::Error>(())
        /// ```
        #[derive(Clone, Debug)]
        #[must_use]
        pub struct Settings {
            $(pub(crate) $name: settings!(@first $($stored,)? $given),)*
            pub(crate) declared: Declared,
            pub(crate) origin: SettingsOrigin,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($name: $default,)*
                    declared: Declared::default(),
                    origin: SettingsOrigin::Code,
                }
            }
        }

        impl Settings {
            const NAMES: &[&str] = &[$(stringify!($name)),*];

            $($(#[$doc])*
            pub fn $name(mut self, value: $given) -> Self {
                $(let value = $convert(value);)?
                self.$name = value;
                self
            })*

            fn takes_list(name: &str) -> bool {
                match name {
                    $(stringify!($name) => <settings!(@first $($stored,)? $given)>::IS_LIST,)*
                    _ => false,
                }
            }

            /// `None` if there is no such setting.
            fn assign(&mut self, name: &str, text: &str) -> Option<Result<(), String>> {
                match name {
                    $(stringify!($name) => Some(Value::parse(text).map(|value| self.$name = value)),)*
                    _ => None,
                }
            }
        }
    };
    (@first $type:ty $(, $other:ty)?) => { $type };
}

fn some<T>(value: impl Into<T>) -> Option<T> {
    Some(value.into())
}

fn texts(values: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    values.into_iter().map(Into::into).collect()
}

settings! {
    /// How long one attempt may take, from connecting to the end of the response. Default: 3 s.
    event_timeout(Duration) = seconds(3);
    /// Whether failed deliveries are retried. Default: true.
    retry(bool) = true;
    /// How many retries follow the first attempt. Default: 10.
    retry_max(u32) = 10;
    /// The wait before the first retry. Default: 60 s.
    retry_delay(Duration) = seconds(60);
    /// The factor between one wait and the next; 1 keeps it fixed, without jitter. Default: 2.
    retry_backoff(f64) = 2.0;
    /// The fraction by which a growing wait is randomly longer or shorter. Default: 0.1.
    retry_jitter(f64) = 0.1;
    /// Where a growing wait stops. Default: 1 day.
    retry_max_delay(Duration) = days(1);
    /// Exact waits, one for each retry, in place of the count, delay and backoff. Default: none.
    retry_schedule(impl IntoIterator<Item = Duration>) as Vec<Duration>, by Vec::from_iter = Vec::new();
    /// The longest `Retry-After` that is honoured in full. Default: 1 hour.
    retry_after_max(Duration) = seconds(3600);
    /// How often a dead target is probed, unless `retry_delay` is shorter. Default: 10 s.
    probe_interval(Duration) = seconds(10);
    /// How long a target may fail, with no success, before it is disabled. Default: 5 days.
    disable_after(Duration) = days(5);
    /// How long finished events and deliveries are kept. Default: 30 days.
    retention(Duration) = days(30);
    /// How long a silent worker keeps its deliveries. Default: 30 s.
    lease(Duration) = seconds(30);
    /// How long a call on one of Thorn's own connections may take before it is abandoned. Default: 15 s.
    database_timeout(Duration) = seconds(15);
    /// How often an idle worker looks for work that nothing woke it for. Default: 250 ms.
    poll_interval(Duration) = Duration::from_millis(250);
    /// Whether PostgreSQL wakes workers of other processes. Turn it off behind a pooler. Default: true.
    notify(bool) = true;
    /// Whether a worker keeps its statements prepared on PostgreSQL, unless it finds a pooler. Default: true.
    prepare(bool) = true;
    /// How long a stopping worker waits for attempts in flight. Default: 10 s.
    shutdown_timeout(Duration) = seconds(10);
    /// The most attempts that one worker has in flight. Default: 1,536, or as many as the limit
    /// on open files allows.
    max_in_flight(usize) as Option<usize>, by some = None;
    /// The most attempts that one worker has in flight to one target. Default: 32.
    max_in_flight_per_target(usize) = 32;
    /// The largest payload, in bytes. Default: 1 MiB.
    max_payload(usize) as Size, by Size = Size(1 << 20);
    /// The ports that webhooks may go to on public addresses. Default: 80 and 443.
    allow_ports(impl IntoIterator<Item = u16>) as Vec<u16>, by Vec::from_iter = vec![80, 443];
    /// Networks that are open, on every port, to subscriptions with no owner. Default: none.
    allow_networks(impl IntoIterator<Item = Network>) as Vec<Network>, by Vec::from_iter = Vec::new();
    /// Networks that are open, on every port, to owners' subscriptions. Default: none.
    owner_allow_networks(impl IntoIterator<Item = Network>) as Vec<Network>, by Vec::from_iter = Vec::new();
    /// Networks that are closed to all, whatever else allows them. Default: none.
    block_networks(impl IntoIterator<Item = Network>) as Vec<Network>, by Vec::from_iter = Vec::new();
    /// Whether plain `http` targets are refused. Default: false.
    https_only(bool) = false;
    /// The URL of an HTTP proxy for every webhook. Default: none, whatever `HTTP_PROXY` says.
    proxy(impl Into<Secret>) as Option<Secret>, by some = None;
    /// A PEM file of root certificates to trust besides the system's. Default: none.
    root_ca(impl Into<PathBuf>) as Option<PathBuf>, by some = None;
    /// Keys for secrets at rest. The first encrypts and any decrypts. Default: none.
    encryption_key(impl IntoIterator<Item = Secret>) as Vec<Secret>, by Vec::from_iter = Vec::new();
    /// The signer of `Hook-HMAC`, for subscriptions that name none. Default: plain.
    hmac_signer(Signer) = Signer::Plain;
    /// The `User-Agent` header. Default: `thorn-rs/VERSION`.
    user_agent(impl Into<String>) as String, by Into::into =
        concat!("thorn-rs/", env!("CARGO_PKG_VERSION")).to_owned();
    /// The source of events that name none. Default: `thorn`.
    source(impl Into<String>) as String, by Into::into = "thorn".to_owned();
    /// Whether an event with no sender goes to every owner, as in Python Thorn. Default: false.
    public_without_sender(bool) = false;
    /// The life of a subscription that names none, in minutes; 0 or less is no end. Default: 0.
    subscription_ttl_minutes(i64) = 0;
    /// The most subscriptions that one owner can have in a tenant. Default: 100.
    max_subscriptions_per_owner(usize) = 100;
    /// The longest timeout that an owner's subscription can have. Default: `event_timeout`.
    owner_max_timeout(Duration) as Option<Duration>, by Some = None;
    /// The most retries in the schedule of an owner's subscription. Default: as many as the `retry`
    /// settings give.
    owner_max_retries(u32) as Option<u32>, by Some = None;
    /// The shortest wait in such a schedule. Default: 5 s.
    owner_min_retry_delay(Duration) = seconds(5);
    /// The longest wait in such a schedule. Default: 1 day.
    owner_max_retry_delay(Duration) = days(1);
    /// `outbox`, or `disabled` to send nothing at all. Listeners run either way. Default: outbox.
    dispatcher(Dispatcher) = Dispatcher::Outbox;
    /// How long one attempt of a deferred handler may take. Default: 5 minutes.
    handler_timeout(Duration) = seconds(300);
    /// The operator's token for `thorn serve`. Default: none, and one is made at each start.
    admin_token(impl Into<Secret>) as Option<Secret>, by some = None;
    /// The product's name in the console, and in the exported catalog. Default: `Thorn`.
    console_name(impl Into<String>) as String, by Into::into = "Thorn".to_owned();
    /// The console's colour, such as `#5b3df5`. Default: green.
    console_color(impl Into<String>) as Option<String>, by some = None;
    /// The origins whose pages may show the console in a frame, besides its own. Default: none.
    console_frame_origins(impl IntoIterator<Item = impl Into<String>>) as Vec<String>, by texts = Vec::new();
    /// Where customers reach the console, for sign-in links. Default: where the link was asked for.
    console_url(impl Into<String>) as Option<String>, by some = None;
    /// How long a sign-in link signs its owner in for. Default: 8 hours.
    console_session(Duration) = seconds(8 * 3600);
    /// What becomes of mail: `smtp`, `log` or `none`. Default: log.
    mail_provider(MailProvider) = MailProvider::Log;
    /// The name that mail comes from. Default: `Thorn`.
    mail_from_name(impl Into<String>) as String, by Into::into = "Thorn".to_owned();
    /// The address that mail comes from. Default: `thorn@localhost`.
    mail_from_address(impl Into<String>) as String, by Into::into = "thorn@localhost".to_owned();
    /// What the subject of each mail starts with. Default: `Thorn notification.`
    mail_subject_prefix(impl Into<String>) as String, by Into::into = "Thorn notification.".to_owned();
    /// Whether owners' subscriptions may have email targets. Default: false.
    owner_email(bool) = false;
    /// The mail server. Default: none.
    smtp_host(impl Into<String>) as Option<String>, by some = None;
    /// Its port. Default: 25.
    smtp_port(u16) = 25;
    /// `auto`, `starttls`, `implicit` or `none`. Default: auto.
    smtp_tls(SmtpTls) = SmtpTls::Auto;
    /// The name by which Thorn introduces itself to it, in `EHLO`. Default: this machine's host name.
    smtp_hello_name(impl Into<String>) as Option<String>, by some = None;
    /// The user to sign in to it as. Default: none.
    smtp_user(impl Into<String>) as Option<String>, by some = None;
    /// That user's password. Default: none.
    smtp_password(impl Into<Secret>) as Option<Secret>, by some = None;
    /// How long the sending of one mail may take. Default: 30 s.
    smtp_timeout(Duration) = seconds(30);
    /// The broker that relays publish to and workers consume from. Default: none.
    broker_url(impl Into<Secret>) as Option<Secret>, by some = None;
    /// The name of its exchange, with which the names of its queues start. Default: `thorn`.
    broker_exchange(impl Into<String>) as String, by Into::into = "thorn".to_owned();
    /// How many queues the series are spread over. Default: 8.
    broker_queues(usize) = 8;
}

/// Whether events are sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dispatcher {
    /// They are stored in the writer's transaction, for a worker to deliver.
    #[default]
    Outbox,
    /// They are dropped, and a worker delivers nothing.
    Disabled,
}

impl Settings {
    /// The first setting whose value cannot work, and why.
    fn fault(&self) -> Option<(&'static str, &'static str)> {
        const POSITIVE: &str = "it must be greater than zero";
        let is_proxy = |proxy: &Secret| {
            url::Url::parse(proxy.expose())
                .is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
        };
        let is_one_word =
            |text: &String| !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic());
        let rules = [
            ("event_timeout", !self.event_timeout.is_zero(), POSITIVE),
            ("owner_max_timeout", self.owner_max_timeout != Some(Duration::ZERO), POSITIVE),
            ("poll_interval", !self.poll_interval.is_zero(), POSITIVE),
            ("max_in_flight", self.max_in_flight != Some(0), POSITIVE),
            ("max_in_flight_per_target", self.max_in_flight_per_target > 0, POSITIVE),
            ("max_payload", self.max_payload.0 > 0, POSITIVE),
            ("handler_timeout", !self.handler_timeout.is_zero(), POSITIVE),
            ("smtp_timeout", !self.smtp_timeout.is_zero(), POSITIVE),
            ("broker_queues", (1..=256).contains(&self.broker_queues), "it must be from 1 to 256"),
            (
                "broker_exchange",
                (1..=200).contains(&self.broker_exchange.len()),
                "it must have from 1 to 200 bytes",
            ),
            ("lease", self.lease >= Duration::from_millis(100), "it must be at least 100ms"),
            (
                "database_timeout",
                (Duration::from_millis(100)..=days(1)).contains(&self.database_timeout),
                "it must be from 100ms to 1 day",
            ),
            (
                "retry_backoff",
                (1.0..=1000.0).contains(&self.retry_backoff),
                "it must be from 1 to 1000",
            ),
            ("retry_jitter", (0.0..=1.0).contains(&self.retry_jitter), "it must be from 0 to 1"),
            ("proxy", self.proxy.as_ref().is_none_or(is_proxy), "it must be an http or https URL"),
            ("source", (1..=255).contains(&self.source.len()), "it must have from 1 to 255 bytes"),
            (
                "user_agent",
                self.user_agent.bytes().all(|b| b == b' ' || b.is_ascii_graphic()),
                "it must be printable ASCII",
            ),
            (
                "smtp_hello_name",
                self.smtp_hello_name.as_ref().is_none_or(is_one_word),
                "it must be a host name, such as mail.example.com",
            ),
            (
                "console_name",
                console::is_name(&self.console_name),
                "it must be one line of 1 to 80 characters",
            ),
            (
                "console_color",
                self.console_color.as_deref().is_none_or(console::is_color),
                "write it in hexadecimal, as in #5b3df5",
            ),
            (
                "console_frame_origins",
                self.console_frame_origins.iter().all(|origin| console::is_origin(origin)),
                "give origins with no path, such as https://app.example.com or https://*.example.com",
            ),
            (
                "console_url",
                self.console_url.as_deref().is_none_or(console::is_page),
                "it must be an http or https URL with no password, query or fragment",
            ),
            ("console_session", self.console_session >= seconds(1), "it must be at least 1s"),
            (
                "encryption_key",
                self.encryption_key.iter().all(|key| key.expose().len() >= 32),
                "a key needs at least 32 characters; make one with `openssl rand -base64 32`",
            ),
        ];
        rules.into_iter().find(|(_, holds, _)| !holds).map(|(name, _, reason)| (name, reason))
    }

    #[doc(hidden)]
    pub fn is_sending(&self) -> bool {
        self.dispatcher == Dispatcher::Outbox
    }

    #[doc(hidden)]
    pub fn listeners(&self) -> &[ListenerEntry] {
        &self.declared.listeners
    }

    #[doc(hidden)]
    pub fn extra_roots(&self) -> Option<&std::path::Path> {
        self.root_ca.as_deref()
    }

    #[doc(hidden)]
    pub fn operator_token(&self) -> Option<&Secret> {
        self.admin_token.as_ref()
    }

    #[doc(hidden)]
    pub fn payload_limit(&self) -> usize {
        self.max_payload.0
    }

    #[doc(hidden)]
    pub fn subscription_limit(&self) -> usize {
        self.max_subscriptions_per_owner
    }

    #[doc(hidden)]
    pub fn lease_length(&self) -> Duration {
        self.lease
    }

    #[doc(hidden)]
    pub fn store_timeout(&self) -> Duration {
        self.database_timeout
    }

    #[doc(hidden)]
    pub fn prepares(&self) -> bool {
        self.prepare
    }

    pub(crate) fn check(&self) -> Result<()> {
        // This rule spans two settings, so it cannot be checked while they are read one by one.
        if self.owner_min_retry_delay > self.owner_max_retry_delay {
            let reason = "it must not exceed owner_max_retry_delay";
            return Err(Error::setting("the setting owner_min_retry_delay", reason));
        }
        self.fault().map_or(Ok(()), |(name, reason)| {
            Err(Error::setting(format!("the setting {name}"), reason))
        })
    }
}
