//! `thorn send`.

use serde_json::json;
use thorn_diesel::{Context, Thorn};
use thorn_server::internal::EventInput;

use crate::Result;
use crate::args::SendArgs;
use crate::event_file::EventFile;
use crate::input::text_or_file;
use crate::output::{Output, counted};

pub async fn send(thorn: &Thorn, SendArgs { event, file }: SendArgs, output: Output) -> Result {
    if !thorn.admin().settings().is_sending() {
        tracing::warn!("THORN_DISPATCHER is disabled, so events are checked but not stored");
    }
    thorn.admin().store_declarations().await?;
    if let Some(path) = file {
        let count = thorn.send_all(EventFile::open(thorn.clone(), &path)?).await?;
        let text = format!("Sent {}.", counted(count, "event", "events"));
        return output.print(json!({ "sent": count }), text);
    }
    let mut input = EventInput::parse(&serde_json::to_vec(&event)?)?;
    if let Some(data) = &event.data {
        input.set_data(text_or_file(data)?.as_bytes())?;
    }
    let id = thorn.send_prepared(input.prepare(thorn, Context::new())?).await?;
    output.print(json!({ "id": id }), id)
}
