//! Creates, publishes, rolls back and deletes articles, and prints each webhook as it arrives.
//!
//! It uses a temporary SQLite file, or with `--features postgres` the database in `DATABASE_URL`.

use axum::http::{HeaderMap, StatusCode};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;
use thorn_diesel::{BoxError, Secret};

diesel::table! {
    #[sql_name = "blog_articles"]
    articles { id -> Integer, title -> Text, state -> Text, author -> Text }
}

#[webhook_model(
    on_create = ModelEvent::new("article.created"),
    on_change = ModelEvent::new("article.changed"),
    on_delete = ModelEvent::new("article.removed"),
    on_publish = ModelEvent::new("article.published").filter(state.now_eq("PUBLISHED")),
    reverse = model_reverser!("article:detail", id = id),
    sender_field = author,
)]
#[derive(Queryable, Selectable, Identifiable, Insertable)]
struct Article {
    id: i32,
    title: String,
    state: String,
    author: String,
}

impl Article {
    fn draft(id: i32, title: &str) -> Self {
        Self { id, title: title.into(), state: "DRAFT".into(), author: "ada".into() }
    }

    fn webhook_payload(&self) -> serde_json::Value {
        serde_json::json!({ "title": self.title })
    }
}

/// A macro, so that the same lines serve either type of connection.
macro_rules! write_articles {
    ($thorn:ident, $conn:expr) => {{
        let conn = &mut $conn;
        conn.batch_execute(
            "CREATE TEMPORARY TABLE blog_articles (id INTEGER PRIMARY KEY, title TEXT NOT NULL, \
             state TEXT NOT NULL, author TEXT NOT NULL)",
        )?;

        let bear = Article::draft(1, "The Mighty Bear");
        $thorn.transaction(conn, |tx| {
            thorn_diesel::insert_into(articles::table).values(&bear).execute(tx)?;
            thorn_diesel::update(&bear).set(articles::state.eq("PUBLISHED")).execute(tx)
        })?;

        let undone: QueryResult<()> = $thorn.transaction(conn, |tx| {
            thorn_diesel::insert_into(articles::table)
                .values(Article::draft(2, "A Mistake"))
                .execute(tx)?;
            Err(diesel::result::Error::RollbackTransaction)
        });
        assert!(undone.is_err());

        thorn_diesel::delete(&bear).execute(&mut $thorn.on(conn))?;
    }};
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let postgres = std::env::var("DATABASE_URL").ok().filter(|_| cfg!(feature = "postgres"));
    let url =
        postgres.clone().unwrap_or_else(|| folder.path().join("blog.db").display().to_string());

    let thorn = Thorn::builder()
        // Loopback addresses are refused unless they are allowed.
        .settings(Settings::default().allow_networks(["127.0.0.0/8".parse()?]))
        .reverser(Routes::new("https://example.com")?.route("article:detail", "/article/{id}/"))
        .connect(&url)?;
    thorn.migrate()?;
    let secret = Secret::generate();
    let subscription = thorn.subscribe(
        Subscription::webhook("article.*", receiver(secret.clone()).await?).secret(secret),
    )?;

    match postgres {
        #[cfg(feature = "postgres")]
        Some(url) => write_articles!(thorn, PgConnection::establish(&url)?),
        _ => write_articles!(thorn, SqliteConnection::establish(&url)?),
    }

    thorn.worker().run_until_idle().await?;
    thorn.unsubscribe(subscription.id)?;
    println!("Article 2 was rolled back, so nothing was sent about it.");
    Ok(())
}

/// Starts a subscriber's server, and gives its URL.
async fn receiver(secret: Secret) -> Result<String, BoxError> {
    let receive = async move |headers: HeaderMap, body: String| match thorn_diesel::verify(
        secret.expose(),
        &headers,
        body.as_bytes(),
    ) {
        Ok(()) => {
            println!("signature ok  {body}");
            StatusCode::NO_CONTENT
        }
        Err(error) => {
            println!("refused: {error}");
            StatusCode::UNAUTHORIZED
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(receive)).into_future());
    Ok(url)
}
