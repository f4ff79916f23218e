//! diesel-async in axum, with a pool, a request context, and Thorn's API and console at `/webhooks`.
//!
//! It keeps its data in `tasks.db`, and listens on the address in its argument or on 127.0.0.1:3000.
//! For PostgreSQL, use the feature `async-postgres` and `AsyncPgConnection`.

use axum::Router;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use diesel::{ExpressionMethods, Queryable, Selectable, SqliteConnection};
use diesel_async::SimpleAsyncConnection;
use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
use thorn_diesel::prelude::*;
use thorn_diesel::{BoxError, Context};
use thorn_server::Caller;

type Connection = SyncConnectionWrapper<SqliteConnection>;

diesel::table! {
    tasks { id -> Integer, owner -> Text, title -> Text }
}

#[webhook_model(
    on_create = ModelEvent::new("task.created").payload(|change| change.row.title.clone()),
    sender_field = owner
)]
#[derive(Queryable, Selectable)]
struct Task {
    id: i32,
    owner: String,
    title: String,
}

/// Stands in for the application's own sign-in. A real one must not trust a header.
fn user(headers: &HeaderMap) -> Option<&str> {
    headers.get("x-user")?.to_str().ok()
}

async fn add(
    State((thorn, pool)): State<(Thorn, Pool<Connection>)>,
    headers: HeaderMap,
    title: String,
) -> Result<String, StatusCode> {
    let user = user(&headers).ok_or(StatusCode::UNAUTHORIZED)?;
    let conn = &mut pool.get().await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let mut hooked = thorn.on(conn).context(Context::new().user(user).uri("/tasks"));
    let task = hooked.transaction_async(async |tx| {
        thorn_diesel::insert_into(tasks::table)
            .values((tasks::owner.eq(user), tasks::title.eq(&title)))
            .get_result::<Task>(tx)
            .await
    });
    Ok(format!("task {}\n", task.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?.id))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let thorn = Thorn::builder()
        .settings(Settings::from_env()?)
        .model::<Task>()
        .connect_async("tasks.db")
        .await?;
    thorn.migrate_async().await?;
    let pool =
        Pool::builder(AsyncDieselConnectionManager::<Connection>::new("tasks.db")).build()?;
    pool.get()
        .await?
        .batch_execute(
            "CREATE TABLE IF NOT EXISTS tasks (
            id INTEGER PRIMARY KEY, owner TEXT NOT NULL, title TEXT NOT NULL)",
        )
        .await?;

    let webhooks = thorn_server::router(thorn.clone(), |request: &Parts| {
        user(&request.headers).map(Caller::owner)
    });
    let app = Router::new()
        .route("/tasks", post(add))
        .with_state((thorn.clone(), pool))
        .nest_service("/webhooks", webhooks);
    let listener = tokio::net::TcpListener::bind(
        std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:3000"),
    )
    .await?;
    println!("The service is at http://{}", listener.local_addr()?);
    tokio::select! {
        served = axum::serve(listener, app) => Ok(served?),
        worked = thorn.worker().run() => Ok(worked?),
    }
}
