//! The arguments of `catalog` and `send`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use thorn_core::internal::parse_bool;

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
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = parse_bool)]
    pub internal: Option<bool>,
}

#[derive(Args)]
pub struct SendArgs {
    #[command(flatten)]
    pub event: EventArgs,
    /// Send the events of a file, all or none: JSON Lines, an array or indented objects; - is standard input
    #[arg(long, conflicts_with = "EventArgs")]
    pub file: Option<PathBuf>,
}

/// Each field has the name that it has in the API.
#[derive(Args, serde::Serialize)]
pub struct EventArgs {
    /// The event's name, such as user.created
    #[arg(required_unless_present = "file")]
    event: Option<String>,
    /// Its payload, or @FILE; @- is standard input [default: {}]
    #[arg(long, value_name = "JSON", allow_negative_numbers = true)]
    #[serde(skip)]
    pub data: Option<String>,
    /// What it is about
    #[arg(long)]
    subject: Option<String>,
    /// The series in which it is ordered and numbered
    #[arg(long, value_name = "ID")]
    series: Option<String>,
    /// Make it the last of its series, whose numbers then start again
    #[arg(long)]
    end_series: bool,
    /// The owner whose subscriptions receive it
    #[arg(long)]
    sender: Option<String>,
    /// Let every owner of its tenant receive it
    #[arg(long)]
    public: bool,
    /// Its tenant
    #[arg(long)]
    tenant: Option<String>,
    /// The user who caused it
    #[arg(long)]
    user: Option<String>,
    /// The service that it comes from
    #[arg(long)]
    source: Option<String>,
    /// When it happened, such as 2030-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    timestamp: Option<String>,
    /// Store only one event for this key, tenant and source
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// End the tenant's subscriptions to exactly its subject, after their deliveries
    #[arg(long)]
    delete_subscriptions_matching_subject: bool,
}
