//! An axum and Diesel service with three related tables. It gets its webhooks from hooked statements,
//! and from the lines marked `// Thorn`.
//!
//! It keeps its data in `shop.db`, and listens on the address in its argument or on 127.0.0.1:3000.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use serde::{Deserialize, Serialize};
use serde_json::json;
use thorn_diesel::prelude::*; // Thorn

diesel::table! { customers { id -> Integer, email -> Text } }
diesel::table! { orders { id -> Integer, customer_id -> Integer, status -> Text } }
diesel::table! { lines { id -> Integer, order_id -> Integer, product -> Text, quantity -> Integer } }

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS customers (id INTEGER PRIMARY KEY, email TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS orders (
        id INTEGER PRIMARY KEY, customer_id INTEGER NOT NULL REFERENCES customers,
        status TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS lines (
        id INTEGER PRIMARY KEY, order_id INTEGER NOT NULL REFERENCES orders,
        product TEXT NOT NULL, quantity INTEGER NOT NULL);
    INSERT OR IGNORE INTO customers VALUES (1, 'ada@example.com');
";

#[derive(Queryable, Selectable, Identifiable)]
struct Customer {
    id: i32,
    email: String,
}

#[webhook_model( // Thorn
    on_create = ModelEvent::new("order.placed"), // Thorn
    on_ship = ModelEvent::new("order.shipped").filter(status.now_eq("shipped")) // Thorn
        .payload(|change| json!({ "lines": change.related.lines })), // Thorn
    sender_field = customer.email, // Thorn
    related(customer: Customer = customer_id, lines: Vec<Line>), // Thorn
)] // Thorn
#[derive(Queryable, Selectable, Identifiable, Serialize)]
struct Order {
    id: i32,
    customer_id: i32,
    status: String,
}

#[derive(Queryable, Selectable, Identifiable, Associations, Serialize)]
#[diesel(belongs_to(Order))]
struct Line {
    id: i32,
    order_id: i32,
    product: String,
    quantity: i32,
}

#[derive(Deserialize, Insertable)]
#[diesel(table_name = lines)]
struct NewLine {
    product: String,
    quantity: i32,
}

#[derive(Clone)]
struct App {
    pool: Pool<ConnectionManager<SqliteConnection>>,
    thorn: Thorn, // Thorn
}

type Answer = Result<Json<Order>, StatusCode>;

impl App {
    /// Runs `work` on a pooled connection, on a thread that may block.
    async fn run(
        self,
        work: impl FnOnce(&Self, &mut SqliteConnection) -> QueryResult<Order> + Send + 'static,
    ) -> Answer {
        let done = tokio::task::spawn_blocking(move || {
            self.pool.get().map(|mut conn| work(&self, &mut conn))
        });
        match done.await {
            Ok(Ok(Ok(order))) => Ok(Json(order)),
            Ok(Ok(Err(diesel::NotFound))) => Err(StatusCode::NOT_FOUND),
            _ => Err(StatusCode::INTERNAL_SERVER_ERROR),
        }
    }
}

async fn place(
    State(app): State<App>,
    Path(customer): Path<i32>,
    Json(wanted): Json<Vec<NewLine>>,
) -> Answer {
    app.run(move |app, conn| {
        app.thorn.transaction(conn, |tx| {
            let customer: Customer = customers::table.find(customer).first(tx.conn())?; // Thorn
            let new = (orders::customer_id.eq(customer.id), orders::status.eq("placed"));
            let order: Order =
                thorn_diesel::insert_into(orders::table).values(new).get_result(tx)?;
            for line in &wanted {
                diesel::insert_into(lines::table)
                    .values((lines::order_id.eq(order.id), line))
                    .execute(tx.conn())?;
            }
            Ok(order)
        })
    })
    .await
}

async fn ship(State(app): State<App>, Path(id): Path<i32>) -> Answer {
    let update = thorn_diesel::update(orders::table.find(id)).set(orders::status.eq("shipped"));
    app.run(|app, conn| Ok(update.get_result(&mut app.thorn.on(conn))?)).await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = Pool::new(ConnectionManager::<SqliteConnection>::new("shop.db"))?;
    pool.get()?.batch_execute(TABLES)?;
    let thorn = Thorn::builder().settings(Settings::from_env()?).connect("shop.db")?; // Thorn
    thorn.migrate()?; // Thorn
    thorn.worker().spawn(); // Thorn

    let routes = Router::new()
        .route("/customers/{id}/orders", post(place))
        .route("/orders/{id}/ship", post(ship));
    let listener = tokio::net::TcpListener::bind(
        std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:3000"),
    )
    .await?;
    println!("The shop is at http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.with_state(App { pool, thorn })).await?)
}
