//! The tables that are written to.

use diesel::prelude::*;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;

use crate::database::{Db, Kind, connected};

diesel::table! { posts { id -> Integer, title -> Text, state -> Text } }
diesel::table! { captured_posts { id -> Integer, title -> Text, state -> Text } }
diesel::table! { notes { id -> Integer, series -> Integer } }
diesel::table! {
    outbox {
        id -> Integer,
        uuid -> Binary,
        name -> Text,
        subject -> Text,
        payload -> Text,
        created_at -> BigInt,
    }
}

/// Each update flips `state`, and so fires one of the two events.
macro_rules! post_model {
    ($name:ident $(, $($more:tt)*)?) => {
        #[webhook_model(
            on_publish = ModelEvent::new("post.published").filter(state.now_eq("PUBLISHED")),
            on_withdraw = ModelEvent::new("post.withdrawn").filter(state.now_eq("DRAFT")),
            $($($more)*)?
        )]
        #[derive(Queryable, Selectable)]
        pub struct $name {
            pub id: i32,
            pub title: String,
            pub state: String,
        }

        impl $name {
            pub fn webhook_payload(&self) -> Value {
                json!({ "title": self.title })
            }
        }
    };
}

post_model!(Post);
post_model!(CapturedPost, capture = triggers);

/// Each insert is an event of 200 bytes, in its row's own series unless it names one.
#[webhook_model(
    on_create = ModelEvent::new("note.created").filter(series.eq(0)),
    on_step = ModelEvent::new("note.stepped").filter(series.gt(0)).dispatches_on_create().series(series),
)]
#[derive(Queryable, Selectable, Insertable)]
pub struct Note {
    pub id: i32,
    pub series: i32,
}

impl Note {
    fn webhook_payload(&self) -> String {
        format!("{:0141}", self.id)
    }
}

pub fn settings() -> Settings {
    Settings::default().allow_networks(["127.0.0.0/8".parse().unwrap()])
}

/// A database with those tables, and `posts` drafts.
pub fn database(kind: Kind, posts: i32) -> (Db, Thorn) {
    let db = Db::new(kind);
    let thorn = db.thorn(settings());
    db.run("CREATE TABLE notes (id INTEGER PRIMARY KEY, series INTEGER NOT NULL)");
    for table in ["posts", "captured_posts"] {
        db.run(&format!(
            "CREATE TABLE {table} (id INTEGER PRIMARY KEY, title TEXT NOT NULL, state TEXT NOT NULL)"
        ));
        db.run(&format!(
            "INSERT INTO {table} VALUES {}",
            Vec::from_iter(
                (0..posts).map(|id| format!("({id}, 'The title of post {id}', 'DRAFT')"))
            )
            .join(", ")
        ));
    }
    // The least that an outbox needs: an id to deduplicate on, and a way to find what is unsent.
    if kind != Kind::Mysql {
        let key = if kind == Kind::Sqlite { "INTEGER PRIMARY KEY" } else { "SERIAL KEY" };
        db.run(&format!(
            "CREATE TABLE outbox (id {key}, uuid BYTEA NOT NULL, name TEXT NOT NULL,
                subject TEXT NOT NULL, payload TEXT NOT NULL, created_at BIGINT NOT NULL,
                sent INTEGER NOT NULL DEFAULT 0);
            CREATE INDEX outbox_unsent ON outbox (id) WHERE sent = 0; ANALYZE"
        ));
    }
    (db, thorn)
}

/// Commits `count` events, spread over `series` named series, or with 0 each in its own.
pub fn add_backlog(db: &Db, thorn: &Thorn, count: i32, series: i32) {
    db.run("DELETE FROM notes");
    let first = db.count("thorn_events") as i32;
    let notes = Vec::from_iter(
        (first..first + count)
            .map(|id| Note { id, series: id.checked_rem(series).map_or(0, |rest| rest + 1) }),
    );
    connected!(db.kind, &db.url, |conn| for batch in notes.chunks(10_000) {
        thorn_diesel::insert_into(notes::table).values(batch).execute(&mut thorn.on(conn)).unwrap();
    });
}
