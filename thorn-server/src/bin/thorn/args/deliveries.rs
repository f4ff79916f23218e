//! The arguments of the commands that read and mend the log.

use std::time::SystemTime;

use clap::{ArgGroup, Args, Subcommand};
use thorn_core::internal::parse_time_or_age;
use thorn_diesel::DeliveryState;
use uuid::Uuid;

use super::TenantAndOwner;

#[derive(Args)]
pub struct DeliveriesArgs {
    /// The id of a delivery or of an event. The filters do not apply to a single delivery
    pub id: Option<Uuid>,
    /// pending, delivered, failed or cancelled
    #[arg(long)]
    pub state: Option<DeliveryState>,
    /// A subscription's id or name
    #[arg(long)]
    pub subscription: Option<String>,
    /// An event's name or id, or a pattern such as 'order.*'
    #[arg(long)]
    pub event: Option<String>,
    /// An event's subject
    #[arg(long)]
    pub subject: Option<String>,
    /// Only of events sent since this time (2030-01-31T12:00:00Z) or this long ago (2h)
    #[arg(long, value_parser = parse_time_or_age)]
    pub since: Option<SystemTime>,
    /// Only of events sent before this time, or this long ago
    #[arg(long, value_parser = parse_time_or_age)]
    pub until: Option<SystemTime>,
    #[command(flatten)]
    pub scope: TenantAndOwner,
    /// The most to list [default: 50, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

#[derive(Args)]
pub struct ReplayArgs {
    /// The ids of deliveries, or of events that have one delivery
    #[arg(required_unless_present = "subscription")]
    pub delivery: Vec<Uuid>,
    /// Replay the failed deliveries of the subscription with this id or name
    #[arg(long, conflicts_with = "delivery")]
    pub subscription: Option<String>,
    /// Only those that failed since this time (2030-01-31T12:00:00Z) or this long ago (2h)
    #[arg(long, conflicts_with = "delivery", value_parser = parse_time_or_age)]
    pub since: Option<SystemTime>,
    /// Only of events sent before this time, or this long ago
    #[arg(long, conflicts_with = "delivery", value_parser = parse_time_or_age)]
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
    /// The ids of deliveries, or of events that have one delivery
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
