//! Typed events with no model and no transaction, and two handlers on a chain of keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thorn_diesel::BoxError;
use thorn_diesel::prelude::*;
use tokio::sync::Mutex;

#[derive(Serialize, Deserialize, BusEvent)]
#[event(type = "page", action = "viewed")]
struct PageView {
    #[event(subject)]
    path: String,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let counts = Arc::new(Mutex::new(BTreeMap::<String, u32>::new()));
    let shared = counts.clone();
    let count = move |view: Received<PageView>| {
        let counts = shared.clone();
        async move {
            *counts.lock().await.entry(view.data.path).or_default() += 1;
            Ok::<_, BoxError>(())
        }
    };
    let trace = async |event: Received| {
        println!("at once: {} {}", event.name, event.data);
        Ok::<_, BoxError>(())
    };

    let folder = tempfile::tempdir()?;
    let thorn = Thorn::builder()
        .handler(Handler::new("trace", trace).on("page").eager())
        .handler(Handler::new("count-views", count).on(PageView::KEY))
        .connect_async(folder.path().join("views.db").display().to_string())
        .await?;
    thorn.migrate_async().await?;

    for path in ["/", "/pricing", "/"] {
        thorn.publish_async(&PageView { path: path.into() }).await?;
    }
    thorn.worker().run_until_idle().await?;
    println!("later, by the worker: {:?}", counts.lock().await);
    Ok(())
}
