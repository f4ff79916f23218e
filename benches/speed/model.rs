//! The tables that are written to.

use diesel::prelude::*;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;

use crate::database::{Db, Kind, connected};

diesel::table! { posts { id -> Integer, title -> Text, state -> Text } }
diesel::table! { captured_posts { id -> Integer, title -> Text, state -> Text } }
diesel::table! { notes { id -> Integer, series -> Integer, tenant -> Nullable<Text> } }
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
    on_create = ModelEvent::new("note.created").filter(series.eq(0)).tenant_field(tenant),
    on_step = ModelEvent::new("note.stepped").filter(series.gt(0)).dispatches_on_create().series(series),
)]
#[derive(Queryable, Selectable, Insertable)]
#[diesel(treat_none_as_default_value = false)]
pub struct Note {
    pub id: i32,
    pub series: i32,
    pub tenant: Option<String>,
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
    db.run("CREATE TABLE notes (id INTEGER PRIMARY KEY, series INTEGER NOT NULL, tenant TEXT)");
    for table in ["posts", "captured_posts"] {
        db.run(&format!(
            "CREATE TABLE {table} (id INTEGER PRIMARY KEY, title TEXT NOT NULL, state TEXT NOT NULL)"
        ));
    }
    for ids in Vec::from_iter(0..posts).chunks(50_000) {
        let rows = ids.iter().map(|id| format!("({id}, 'The title of post {id}', 'DRAFT')"));
        db.run(&format!("INSERT INTO posts VALUES {}", Vec::from_iter(rows).join(", ")));
    }
    db.run("INSERT INTO captured_posts SELECT * FROM posts WHERE id < 1000");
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

/// What the events of a backlog have in common.
#[derive(Clone, Copy)]
pub enum Spread {
    /// Only their tenant.
    Alone,
    OneSeries,
    /// They take turns among this many tenants, which are named by their numbers.
    Tenants(i32),
}

/// Commits `count` events.
pub fn add_backlog(db: &Db, thorn: &Thorn, count: i32, spread: Spread) {
    db.run("DELETE FROM notes");
    let first = db.count("thorn_events") as i32;
    let note = |id| match spread {
        Spread::Alone => Note { id, series: 0, tenant: None },
        Spread::OneSeries => Note { id, series: 1, tenant: None },
        Spread::Tenants(count) => Note { id, series: 0, tenant: Some((id % count).to_string()) },
    };
    let notes = Vec::from_iter((first..first + count).map(note));
    connected!(db.kind, &db.url, |conn| for batch in notes.chunks(10_000) {
        thorn_diesel::insert_into(notes::table).values(batch).execute(&mut thorn.on(conn)).unwrap();
    });
}
