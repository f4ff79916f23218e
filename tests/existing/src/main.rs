//! An application with two things that a new dependency can break: a `HasQuery` struct with types that
//! only PostgreSQL has, and a use of rustls's default provider.

use chrono::{DateTime, Utc};
use diesel::prelude::*;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection};
use thorn_diesel::prelude::*;

diesel::table! {
    articles { id -> Integer, state -> Text, at -> Timestamptz, tags -> Array<Text> }
}

#[webhook_model(
    on_create = ModelEvent::new("article.created"),
    on_publish = ModelEvent::new("article.published").filter(state.now_eq("PUBLISHED")),
    capture = triggers,
)]
#[derive(HasQuery)]
struct Article {
    id: i32,
    state: String,
    at: DateTime<Utc>,
    tags: Vec<String>,
}

const TABLE: &str = "CREATE TABLE articles (
    id SERIAL PRIMARY KEY, state TEXT NOT NULL,
    at TIMESTAMPTZ NOT NULL DEFAULT now(), tags TEXT[] NOT NULL DEFAULT '{bears}')";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // THE TUTORIAL'S LINE FOR RUSTLS
    #[allow(deprecated)]
    let _ = rustls::ClientConfig::builder();

    let url = std::env::var("DATABASE_URL")?;
    let conn = &mut AsyncPgConnection::establish(&url).await?;
    conn.batch_execute(TABLE).await?;

    let builder = Thorn::builder().settings(Settings::from_env()?).model::<Article>();
    let thorn = builder.connect_async(&url).await?;
    thorn.migrate_async().await?;
    thorn.install_triggers_async().await?;

    diesel::insert_into(articles::table).values(articles::state.eq("DRAFT")).execute(conn).await?;
    diesel::update(articles::table).set(articles::state.eq("PUBLISHED")).execute(conn).await?;
    assert_eq!(Article::query().first(conn).await?.tags, ["bears"]);
    Ok(thorn.worker().run_until_idle().await?)
}
