//! A hooked model and a captured one, whose tables no other model of the suite has.

use diesel::prelude::*;
use thorn_diesel::prelude::*;

pub const TABLES: &str = "
    CREATE TABLE memo_rows (id INTEGER PRIMARY KEY, body TEXT NOT NULL);
    CREATE TABLE memo_drafts (id INTEGER PRIMARY KEY)";

diesel::table! {
    #[sql_name = "memo_rows"]
    memos { id -> Integer, body -> Text }
}

diesel::table! {
    #[sql_name = "memo_drafts"]
    drafts { id -> Integer }
}

#[webhook_model(on_create = ModelEvent::new("memo.made"), on_change = ModelEvent::new("memo.changed"))]
#[derive(Queryable, Selectable)]
pub struct Memo {
    pub id: i32,
    pub body: String,
}

#[webhook_model(on_create = ModelEvent::new("draft.made"), capture = triggers)]
#[derive(Queryable, Selectable)]
pub struct Draft {
    pub id: i32,
}
