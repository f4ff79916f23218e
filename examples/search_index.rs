//! A deferred handler that keeps a search index in step with a table.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::BoxError;
use thorn_diesel::prelude::*;

diesel::table! {
    notes { id -> Integer, text -> Text }
}

#[webhook_model(
    on_save = ModelEvent::new("note.saved")
        .filter(text.changed())
        .dispatches_on_create()
        .dispatches_on_change(),
    on_delete = ModelEvent::new("note.removed"),
)]
#[derive(Queryable, Selectable, Insertable, serde::Serialize, serde::Deserialize)]
struct Note {
    id: i32,
    text: String,
}

impl Note {
    fn webhook_payload(&self) -> &Self {
        self
    }
}

/// Stands in for a search engine.
#[derive(Clone, Default)]
struct Index(Arc<Mutex<BTreeMap<i32, String>>>);

impl Index {
    /// One row's events come in order. One may come twice, which does no harm here.
    fn apply(&self, Received { name, data: note, .. }: Received<Note>) -> Result<(), Infallible> {
        let mut texts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if name == "note.removed" {
            texts.remove(&note.id)
        } else {
            texts.insert(note.id, note.text)
        };
        Ok(())
    }

    fn search(&self, word: &str) -> Vec<i32> {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter(|(_, text)| text.contains(word))
            .map(|(id, _)| *id)
            .collect()
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (folder, index) = (tempfile::tempdir()?, Index::default());
    let (url, kept) = (folder.path().join("notes.db").display().to_string(), index.clone());
    let thorn = Thorn::builder()
        .handler(Handler::blocking("search-index", move |event| kept.apply(event)).on("note"))
        .connect(&url)?;
    thorn.migrate()?;
    let conn = &mut SqliteConnection::establish(&url)?;
    conn.batch_execute("CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT NOT NULL)")?;

    let rows = [(1, "feed the bear"), (2, "buy honey"), (3, "hide from the bear")]
        .map(|(id, text)| Note { id, text: text.into() });
    thorn_diesel::insert_into(notes::table).values(&rows).execute(&mut thorn.on(conn))?;
    thorn.worker().run_until_idle().await?;
    println!("After three inserts, \"bear\" is in notes {:?}", index.search("bear"));

    thorn.transaction(conn, |tx| {
        thorn_diesel::update(notes::table.find(2))
            .set(notes::text.eq("buy honey for the bear"))
            .execute(tx)?;
        thorn_diesel::delete(notes::table.find(3)).execute(tx)
    })?;
    thorn.worker().run_until_idle().await?;
    println!("After an update and a delete, it is in {:?}", index.search("bear"));
    Ok(())
}
