//! The arguments of `subscribe` and `subscriptions`.

use std::time::Duration;

use clap::{Args, Subcommand};
use thorn_core::internal::{parse_bool, parse_duration};

use super::TenantAndOwner;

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
    /// Take only payloads with these values, such as '{"data.state": "PAID"}', or @FILE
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
    #[arg(long, value_name = "BOOL", value_parser = parse_bool)]
    ordered: Option<bool>,
    /// Whether it gets new events
    #[arg(long, value_name = "BOOL", value_parser = parse_bool)]
    enabled: Option<bool>,
    /// Whether its deliveries are collected instead of attempted
    #[arg(long, value_name = "BOOL", value_parser = parse_bool)]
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
