//! Every write of the service.

use diesel::dsl::now;
use diesel::pg::Pg;
use diesel::sql_types::Integer;
use diesel::upsert::excluded;
use diesel::{ExpressionMethods, QueryDsl, QueryResult, SelectableHelper};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};

use crate::error::{AppError, Result};
use crate::models::{Comment, Customer, NewTicket, Ticket};
use crate::schema::{comments, customers, tickets};

/// Opens a ticket with its first comment, or neither.
pub async fn open_ticket(conn: &mut AsyncPgConnection, new: &NewTicket) -> Result<Ticket> {
    conn.transaction(async |conn| {
        let customer = find_or_add_customer(conn, &new.email).await?;
        let ticket = diesel::insert_into(tickets::table)
            .values((tickets::customer_id.eq(customer.id), tickets::title.eq(&new.title)))
            .returning(Ticket::as_returning())
            .get_result(conn)
            .await?;
        insert_comment(conn, ticket.id, &new.body).await?;
        Ok(ticket)
    })
    .await
}

/// A comment on a closed ticket opens it again.
pub async fn add_comment(conn: &mut AsyncPgConnection, ticket: i32, body: &str) -> Result<Comment> {
    conn.transaction(async |conn| {
        set_status(conn, ticket, "open").await?;
        insert_comment(conn, ticket, body).await
    })
    .await
}

pub async fn set_status(
    conn: &mut impl AsyncConnection<Backend = Pg>,
    ticket: i32,
    status: &str,
) -> QueryResult<Ticket> {
    diesel::update(tickets::table.find(ticket))
        .set((tickets::status.eq(status), tickets::updated_at.eq(now)))
        .returning(Ticket::as_returning())
        .get_result(conn)
        .await
}

/// Closes the tickets that nobody has touched for this many days, and counts them.
pub async fn close_idle(conn: &mut AsyncPgConnection, days: i32) -> QueryResult<usize> {
    let update = "UPDATE tickets SET status = 'closed', updated_at = now()
        WHERE status = 'open' AND updated_at < now() - make_interval(days => $1)";
    diesel::sql_query(update).bind::<Integer, _>(days).execute(conn).await
}

/// The database deletes its comments with it.
pub async fn delete_ticket(conn: &mut AsyncPgConnection, ticket: i32) -> QueryResult<Ticket> {
    let delete = diesel::delete(tickets::table.find(ticket));
    delete.returning(Ticket::as_returning()).get_result(conn).await
}

async fn find_or_add_customer(conn: &mut AsyncPgConnection, email: &str) -> QueryResult<Customer> {
    diesel::insert_into(customers::table)
        .values(customers::email.eq(email))
        .on_conflict(customers::email)
        .do_update()
        .set(customers::email.eq(excluded(customers::email)))
        .returning(Customer::as_returning())
        .get_result(conn)
        .await
}

async fn insert_comment(conn: &mut AsyncPgConnection, ticket: i32, body: &str) -> Result<Comment> {
    if body.trim().is_empty() {
        return Err(AppError::EmptyComment);
    }
    let insert = diesel::insert_into(comments::table)
        .values((comments::ticket_id.eq(ticket), comments::body.eq(body)));
    Ok(insert.returning(Comment::as_returning()).get_result(conn).await?)
}
