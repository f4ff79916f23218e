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
