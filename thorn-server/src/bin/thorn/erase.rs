//! `thorn erase`.

use serde_json::json;
use thorn_diesel::{Erasure, Thorn};

use crate::Result;
use crate::args::EraseArgs;
use crate::output::{Output, counted, printable};

pub async fn run(thorn: &Thorn, args: EraseArgs, output: Output) -> Result {
    let tenant = args.tenant.as_deref().unwrap_or("default");
    let mut erasure = match (args.subject, args.sender) {
        (Some(subject), _) => Erasure::of_subject(subject).tenant(tenant),
        (None, Some(sender)) => Erasure::of_sender(sender).tenant(tenant),
        (None, None) => Erasure::of_tenant(tenant),
    };
    if args.dry_run {
        erasure = erasure.dry_run();
    }
    let erased = thorn.erase_async(erasure).await?;

    let events = counted(erased.events, "event", "events");
    let events = format!("{events} of the tenant {}", printable(tenant));
    let pending = counted(erased.cancelled, "pending delivery", "pending deliveries");
    let mut text = match args.dry_run {
        true => format!("This would erase {events}, and cancel {pending}."),
        false => format!("Erased {events}, and cancelled {pending}."),
    };
    if erased.unconverted_changes > 0 {
        let changes = counted(erased.unconverted_changes, "change", "changes");
        text += &format!("\nWorkers have yet to make events of {changes}. Erase again after that.");
    }
    output.print(json!(erased), text)
}
