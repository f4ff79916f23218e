//! The main job, from a crate that is no part of the workspace. `scripts/check-install` builds it.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;

diesel::table! {
    articles { id -> Integer, state -> Text }
}

#[webhook_model(
    on_create = ModelEvent::new("article.created"),
    on_publish = ModelEvent::new("article.published").filter(state.now_eq("PUBLISHED")),
)]
#[derive(Queryable, Selectable)]
struct Article {
    id: i32,
    state: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("DATABASE_URL")?;
    let thorn = Thorn::builder().settings(Settings::from_env()?).connect(&url)?;
    let conn = &mut SqliteConnection::establish(&url)?;
    conn.batch_execute(
        "CREATE TEMPORARY TABLE articles (id INTEGER PRIMARY KEY, state TEXT NOT NULL)"
    )?;
    thorn.transaction(conn, |tx| {
        thorn_diesel::insert_into(articles::table).values(articles::state.eq("DRAFT")).execute(tx)?;
        thorn_diesel::update(articles::table).set(articles::state.eq("PUBLISHED")).execute(tx)
    })?;
    Ok(thorn.worker().run_until_idle().await?)
}
