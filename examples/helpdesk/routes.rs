//! The HTTP interface.

use axum::extract::{Path, State};
use axum::routing::{delete, post};
use axum::{Json, Router};
use diesel_async::AsyncPgConnection;
use diesel_async::pooled_connection::deadpool;

use crate::desk;
use crate::error::Result;
use crate::models::{Comment, NewComment, NewTicket, Ticket};

pub type Pool = deadpool::Pool<AsyncPgConnection>;

const MAX_IDLE_DAYS: i32 = 30;

pub fn router(pool: Pool) -> Router {
    Router::new()
        .route("/tickets", post(open))
        .route("/tickets/close-idle", post(close_idle))
        .route("/tickets/{id}", delete(remove))
        .route("/tickets/{id}/close", post(close))
        .route("/tickets/{id}/comments", post(comment))
        .with_state(pool)
}

async fn open(State(pool): State<Pool>, Json(new): Json<NewTicket>) -> Result<Json<Ticket>> {
    let mut conn = pool.get().await?;
    Ok(Json(desk::open_ticket(&mut conn, &new).await?))
}

async fn comment(
    State(pool): State<Pool>,
    Path(id): Path<i32>,
    Json(new): Json<NewComment>,
) -> Result<Json<Comment>> {
    let mut conn = pool.get().await?;
    Ok(Json(desk::add_comment(&mut conn, id, &new.body).await?))
}

async fn close(State(pool): State<Pool>, Path(id): Path<i32>) -> Result<Json<Ticket>> {
    let mut conn = pool.get().await?;
    Ok(Json(desk::set_status(&mut conn, id, "closed").await?))
}

async fn close_idle(State(pool): State<Pool>) -> Result<Json<usize>> {
    let mut conn = pool.get().await?;
    Ok(Json(desk::close_idle(&mut conn, MAX_IDLE_DAYS).await?))
}

async fn remove(State(pool): State<Pool>, Path(id): Path<i32>) -> Result<Json<Ticket>> {
    let mut conn = pool.get().await?;
    Ok(Json(desk::delete_ticket(&mut conn, id).await?))
}
