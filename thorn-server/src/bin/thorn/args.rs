//! The command line.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{ArgGroup, Args, Parser, Subcommand};
use thorn_core::internal::{parse_duration, parse_time};
use thorn_diesel::DeliveryState;
use uuid::Uuid;

/// Webhooks from your own database: subscribe, send, deliver and replay.
#[derive(Parser)]
#[command(
    name = "thorn",
    version,
    after_help = "Settings come from THORN_* variables and thorn.toml. `thorn doctor` checks them."
)]
pub struct Cli {
    /// A postgres:// or mysql:// URL, or the path of an SQLite file
    #[arg(
        long,
        global = true,
        env = "DATABASE_URL",
        hide_env_values = true,
        default_value = "thorn.db",
        value_name = "URL"
    )]
    pub database_url: String,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Create or upgrade the tables
    Migrate {
        /// Write them to this folder as a migration for the Diesel CLI instead
        #[arg(long, value_name = "FOLDER")]
        export: Option<PathBuf>,
    },
    /// Send the events that match a pattern to a target
    Subscribe(Box<SubscribeArgs>),
    /// List, show, edit and delete subscriptions
    Subscriptions {
        #[command(subcommand)]
        command: Option<Subscriptions>,
    },
    /// List, declare and export the event types
    Catalog {
        #[command(subcommand)]
        command: Option<Catalog>,
    },
    /// Send one event, or a file of them
    Send(Box<SendArgs>),
    /// Deliver events
    Worker(WorkerArgs),
    /// List deliveries, newest first, or show one with its attempts
    Deliveries(DeliveriesArgs),
    /// Attempt finished deliveries again, waiting retries at once, and missed events
    Replay(ReplayArgs),
    /// Cancel pending deliveries
    Cancel(CancelArgs),
    /// Erase the payloads, contexts and recorded answers of a subject, a sender or a tenant
    Erase(EraseArgs),
    /// List, retry and discard the captured changes that gave an error instead of events
    Parked {
        #[command(subcommand)]
        command: Option<Parked>,
    },
    /// Run the REST API, the console and a worker
    Serve {
        /// Where to listen
        #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
        listen: String,
    },
    /// Move committed events to the broker in THORN_BROKER_URL
    Relay(RelayArgs),
    /// Create, list and revoke the API's bearer tokens, and make sign-in links
    #[command(subcommand)]
    Token(Token),
    /// List and retire the stored handlers
    #[command(subcommand)]
    Handlers(Handlers),
    /// Receive webhooks, print them and check their signatures
    Listen(ListenArgs),
    /// Check the settings, tables, backlog, handlers, triggers and broker
    Doctor,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Args, Default)]
pub struct TenantAndOwner {
    /// The owner; a subscription with none gets every event of its tenant
    #[arg(long)]
    pub owner: Option<String>,
    /// The tenant
    #[arg(long)]
    pub tenant: Option<String>,
}

#[derive(Args)]
pub struct SubscribeArgs {
    /// Such as article.created, article.* or *; several have commas between them
    pub pattern: String,
    /// An http(s): or mailto: URL
    #[arg(required = true)]
    pub target: Vec<String>,
    #[command(flatten)]
    pub scope: TenantAndOwner,
    #[command(flatten)]
    pub options: SubscriptionFlags,
}

/// Each field has the name that it has in the API.
#[derive(Args, serde::Serialize)]
pub struct SubscriptionFlags {
    /// The signing secret; one is made if it is not given
    #[arg(long)]
    pub secret: Option<String>,
    /// The shape of the body
    #[arg(long, value_parser = ["thorn", "cloudevents", "notification"], ignore_case = true)]
    format: Option<String>,
    /// Take only events with exactly this subject
    #[arg(long)]
    subject: Option<String>,
    /// Take only payloads with these values, such as '{"data.state": "PAID"}'
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// Its name; subscribing again under it updates the subscription
    #[arg(long)]
    name: Option<String>,
    /// What it is for
    #[arg(long)]
    description: Option<String>,
    /// application/json or application/x-www-form-urlencoded
    #[arg(long)]
    content_type: Option<String>,
    /// The digest of Hook-HMAC
    #[arg(long, value_parser = ["sha256", "sha1", "sha512"], ignore_case = true)]
    digest: Option<String>,
    /// The signer of Hook-HMAC
    #[arg(long, value_parser = ["plain", "legacy"], ignore_case = true)]
    signer: Option<String>,
    /// The most attempts a second to each target; 0 is no limit
    #[arg(long, value_name = "N")]
    rate_limit: Option<f64>,
    /// How long one attempt may take, such as 10s; or default
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// The wait before each retry, such as 30s,5m,1h; or none, or default
    #[arg(long, value_name = "WAITS")]
    retry_schedule: Option<String>,
    /// Expire after this many minutes; 0 is never
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    ttl_minutes: Option<i64>,
    /// Whether an event waits for the earlier ones of its series
    #[arg(long, value_name = "BOOL")]
    ordered: Option<bool>,
    /// Whether it gets new events
    #[arg(long, value_name = "BOOL")]
    enabled: Option<bool>,
    /// Whether its deliveries are collected instead of attempted
    #[arg(long, value_name = "BOOL")]
    paused: Option<bool>,
    /// An extra request header, such as 'Authorization: Bearer x'; may be repeated
    #[arg(long)]
    #[serde(skip)]
    pub header: Vec<String>,
    /// The name of a stored header that stays beside those given; may be repeated
    #[arg(long, value_name = "NAME")]
    #[serde(skip)]
    pub keep_header: Vec<String>,
}

#[derive(Subcommand)]
pub enum Subscriptions {
    /// List them, oldest first
    List {
        #[command(flatten)]
        scope: TenantAndOwner,
        /// Only those with this text in their name, description, owner, patterns or URLs
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
    },
    /// Show one
    Show {
        /// Its id or name
        subscription: String,
        /// Show its secret too
        #[arg(long)]
        reveal: bool,
    },
    /// Change one
    Edit {
        /// Its id or name
        subscription: String,
        /// The events that it takes, in place of those that it has; may be repeated
        #[arg(long, alias = "events")]
        pattern: Vec<String>,
        /// Its targets, in place of those that it has; may be repeated
        #[arg(long, alias = "url")]
        target: Vec<String>,
        #[command(flatten)]
        options: Box<SubscriptionFlags>,
    },
    /// Replace one's secret, and print the new one
    Rotate {
        /// Its id or name
        subscription: String,
        /// The new secret; one is made if it is not given
        #[arg(long)]
        secret: Option<String>,
        /// Make an Ed25519 key, for v1a signatures
        #[arg(long, conflicts_with = "secret")]
        ed25519: bool,
        /// For how long the old secret signs too
        #[arg(long, default_value = "1d", value_parser = parse_duration)]
        overlap: Duration,
    },
    /// Send a test to one
    Test {
        /// Its id or name
        subscription: String,
        /// Send the catalog's example of this type, in place of thorn.test
        #[arg(long, value_name = "NAME")]
        event: Option<String>,
    },
    /// Delete one, with its backlog
    Delete {
        /// Its id or name
        subscription: String,
    },
}

#[derive(Subcommand)]
pub enum Catalog {
    /// List them, by name
    List,
    /// Show one, with its schema and example
    Show { name: String },
    /// Declare one, or change the given parts of it
    Set(Box<TypeArgs>),
    /// Take one out of the catalog
    Delete {
        name: String,
        /// Even if it is internal, so that owners can get its events from now on
        #[arg(long)]
        internal: bool,
    },
    /// Print them as the webhooks of an OpenAPI 3.1 document
    Export {
        /// With the types that are kept from owners
        #[arg(long)]
        internal: bool,
    },
}

#[derive(Args)]
pub struct TypeArgs {
    /// Such as invoice.paid
    pub name: String,
    /// When it is sent
    #[arg(long)]
    pub description: Option<String>,
    /// The JSON Schema of its payload, or @FILE; null removes it
    #[arg(long, value_name = "JSON")]
    pub schema: Option<String>,
    /// A payload that fits the schema, or @FILE; null removes it
    #[arg(long, value_name = "JSON", allow_negative_numbers = true)]
    pub example: Option<String>,
    /// Whether it is kept from owners
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub internal: Option<bool>,
}

#[derive(Args)]
pub struct SendArgs {
    /// The event's name, such as user.created
    #[arg(required_unless_present = "file")]
    pub event: Option<String>,
    /// Its payload [default: {}]
    #[arg(long, value_name = "JSON", allow_negative_numbers = true)]
    pub data: Option<String>,
    /// What it is about
    #[arg(long)]
    pub subject: Option<String>,
    /// The series in which it is ordered and numbered
    #[arg(long, value_name = "ID")]
    pub series: Option<String>,
    /// The owner whose subscriptions receive it
    #[arg(long)]
    pub sender: Option<String>,
    /// Its tenant
    #[arg(long)]
    pub tenant: Option<String>,
    /// Send the events of a JSON Lines file, all or none; - is standard input
    #[arg(long, conflicts_with_all = ["event", "data", "subject", "series", "sender", "tenant"])]
    pub file: Option<PathBuf>,
}

#[derive(Args)]
pub struct WorkerArgs {
    /// Stop when nothing is due and nothing is in flight
    #[arg(long)]
    pub until_idle: bool,
    /// Stop after this many attempts
    #[arg(long, value_name = "N")]
    pub max_events: Option<u64>,
    /// Stop after this long, such as 90s or 5m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub ttl: Option<Duration>,
    /// Also serve /healthz and /metrics here
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
}

#[derive(Args)]
pub struct RelayArgs {
    /// Stop when the outbox is empty
    #[arg(long)]
    pub until_idle: bool,
    /// Also serve /healthz and /metrics here
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
}

#[derive(Args)]
pub struct DeliveriesArgs {
    /// One delivery's id. The filters do not apply to it
    pub id: Option<Uuid>,
    /// pending, delivered, failed or cancelled
    #[arg(long)]
    pub state: Option<DeliveryState>,
    /// A subscription's id or name
    #[arg(long)]
    pub subscription: Option<String>,
    /// An event's name
    #[arg(long)]
    pub event: Option<String>,
    /// An event's subject
    #[arg(long)]
    pub subject: Option<String>,
    /// Only of events sent since this time (2030-01-31T12:00:00Z) or this long ago (2h)
    #[arg(long, value_parser = time_or_age)]
    pub since: Option<SystemTime>,
    /// Only of events sent before this time, or this long ago
    #[arg(long, value_parser = time_or_age)]
    pub until: Option<SystemTime>,
    #[command(flatten)]
    pub scope: TenantAndOwner,
    /// The most to list [default: 50, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

#[derive(Args)]
pub struct ReplayArgs {
    /// The ids of deliveries
    #[arg(required_unless_present = "subscription")]
    pub delivery: Vec<Uuid>,
    /// Replay the failed deliveries of the subscription with this id or name
    #[arg(long, conflicts_with = "delivery")]
    pub subscription: Option<String>,
    /// Only those that failed since this time (2030-01-31T12:00:00Z) or this long ago (2h)
    #[arg(long, conflicts_with = "delivery", value_parser = time_or_age)]
    pub since: Option<SystemTime>,
    /// Only of events sent before this time, or this long ago
    #[arg(long, conflicts_with = "delivery", value_parser = time_or_age)]
    pub until: Option<SystemTime>,
    /// Also deliver the retained events that match and never got a delivery
    #[arg(long, conflicts_with = "delivery")]
    pub missed: bool,
    /// Count the events from before the subscription as missed too
    #[arg(long, conflicts_with = "delivery")]
    pub before_subscription: bool,
    /// Only count
    #[arg(long, conflicts_with = "delivery")]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct CancelArgs {
    /// The ids of deliveries
    #[arg(required_unless_present = "subscription")]
    pub delivery: Vec<Uuid>,
    /// Cancel all that is pending for the subscription with this id or name
    #[arg(long, conflicts_with = "delivery")]
    pub subscription: Option<String>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("whose").required(true)))]
pub struct EraseArgs {
    /// The events with exactly this subject
    #[arg(long, group = "whose")]
    pub subject: Option<String>,
    /// The events with this sender
    #[arg(long, group = "whose")]
    pub sender: Option<String>,
    /// Every event of the tenant
    #[arg(long, group = "whose", requires = "tenant")]
    all: bool,
    /// Their tenant [default: default]
    #[arg(long)]
    pub tenant: Option<String>,
    /// Only count
    #[arg(long)]
    pub dry_run: bool,
}

fn time_or_age(text: &str) -> Result<SystemTime, String> {
    parse_duration(text)
        .map(|ago| SystemTime::now().checked_sub(ago).unwrap_or(SystemTime::UNIX_EPOCH))
        .or_else(|_| parse_time(text))
}

#[derive(Subcommand)]
pub enum Parked {
    /// List them, oldest first
    List {
        /// The most to list [default: 50, or all with --json]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Let the application's workers try again, once the cause is mended
    Retry(OneOrAll),
    /// Delete for good; the events are then never sent
    Discard(OneOrAll),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct OneOrAll {
    /// A parked change's id
    pub id: Option<i64>,
    /// Every parked change
    #[arg(long)]
    all: bool,
}

#[derive(Subcommand)]
pub enum Token {
    /// Make a token and print it. It cannot be shown again
    Create {
        /// Whom it stands for
        #[arg(long)]
        owner: String,
        /// Their tenant
        #[arg(long, default_value = "default")]
        tenant: String,
        /// Let it publish events too
        #[arg(long)]
        service: bool,
        /// Let the service act for any owner of its tenant, and make their sign-in links
        #[arg(long, requires = "service")]
        for_owners: bool,
        /// Let it expire after this long, such as 12h or 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expires_in: Option<Duration>,
    },
    /// Make a link that signs an owner in to the console at THORN_CONSOLE_URL, once
    Link {
        /// Whom it signs in
        #[arg(long)]
        owner: String,
        /// Their tenant
        #[arg(long, default_value = "default")]
        tenant: String,
        /// For how long it can be opened, up to 1h [default: 10m]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expires_in: Option<Duration>,
    },
    /// List the tokens, open links and sessions, by id
    List,
    /// Revoke one
    Revoke {
        /// The token, or its id
        token: String,
    },
}

#[derive(Subcommand)]
pub enum Handlers {
    /// List them, with the time since a worker had each
    List,
    /// Delete one that no program has any more, with its backlog
    Retire { name: String },
}

#[derive(Args)]
pub struct ListenArgs {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "ADDR")]
    pub listen: String,
    /// The subscription's secret or public key. A request that it did not sign gets 401
    #[arg(long)]
    pub secret: Option<String>,
    /// The status to answer with, to try failures out
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(200..600))]
    pub status: u16,
    /// Stop after this many requests
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
}
