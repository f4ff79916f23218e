//! A help desk on axum, diesel-async and PostgreSQL, which gains webhooks through trigger capture.
//!
//! Without the two attributes in `models.rs` and the lines that end in a mark, it is the service as it
//! was before. It needs `DATABASE_URL`, and listens on the address in its argument or on
//! 127.0.0.1:3000. `docs/tutorial.md` walks through it.

mod desk;
mod error;
mod models;
mod routes;
mod schema;

use diesel_async::AsyncMigrationHarness;
use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use thorn_diesel::{Settings, Thorn}; // Thorn

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("examples/helpdesk/migrations");

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a postgres:// URL")?;
    let pool = routes::Pool::builder(AsyncDieselConnectionManager::new(&url)).build()?;
    AsyncMigrationHarness::new(pool.get().await?).run_pending_migrations(MIGRATIONS)?;

    let thorn = Thorn::builder() // Thorn
        .settings(Settings::from_env()?) // Thorn
        .model::<models::Ticket>() // Thorn
        .model::<models::Comment>() // Thorn
        .connect_async(&url) // Thorn
        .await?; // Thorn
    thorn.migrate_async().await?; // Thorn
    thorn.install_triggers_async().await?; // Thorn
    thorn.worker().spawn(); // Thorn

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("The help desk is at http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes::router(pool)).await?)
}
