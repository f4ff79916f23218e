//! The command line.

mod deliveries;
mod events;
mod read;
mod subscriptions;
mod tokens;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use thorn_core::internal::parse_duration;

pub use self::deliveries::{CancelArgs, DeliveriesArgs, EraseArgs, OneOrAll, Parked, ReplayArgs};
pub use self::events::{Catalog, SendArgs, TypeArgs};
pub use self::subscriptions::{SubscribeArgs, SubscriptionFlags, Subscriptions};
pub use self::tokens::Token;

/// Webhooks from your own database: subscribe, send, deliver and replay.
#[derive(Parser)]
#[command(
    name = "thorn",
    version,
    after_help = "Settings come from THORN_* variables, .env and thorn.toml. `thorn doctor` checks them."
)]
pub struct Cli {
    /// A postgres:// or mysql:// URL, or the path of an SQLite file [default: THORN_DATABASE_URL or
    /// DATABASE_URL, also from .env, or else thorn.db]
    #[arg(long, global = true, value_name = "URL")]
    pub database_url: Option<String>,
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
