//! The rows, and what requests make them from.

use chrono::{DateTime, Utc};
use diesel::prelude::*;
use serde::{Deserialize, Serialize};
use thorn_diesel::prelude::*; // Thorn

use crate::schema::{comments, customers, tickets};

#[derive(Queryable, Selectable, Identifiable)]
pub struct Customer {
    pub id: i32,
    pub email: String,
}

#[webhook_model(
    on_create = ModelEvent::new("ticket.opened").payload(|change| serde_json::json!(change.row)),
    on_close = ModelEvent::new("ticket.closed").filter(status.now_eq("closed")),
    on_delete = ModelEvent::new("ticket.deleted"),
    sender_field = customer.email,
    related(customer: Customer = customer_id),
    capture = triggers,
)]
#[derive(Queryable, Selectable, Identifiable, Serialize)]
pub struct Ticket {
    pub id: i32,
    pub customer_id: i32,
    pub title: String,
    pub status: String,
    pub updated_at: DateTime<Utc>,
    pub priority: i32,
}

#[webhook_model(
    on_create = ModelEvent::new("comment.added").payload(|change| serde_json::json!(change.row)),
    on_delete = ModelEvent::new("comment.deleted"),
    capture = triggers,
)]
#[derive(Queryable, Selectable, Identifiable, Serialize)]
pub struct Comment {
    pub id: i32,
    pub ticket_id: i32,
    pub body: String,
}

#[derive(Deserialize)]
pub struct NewTicket {
    pub email: String,
    pub title: String,
    pub body: String,
}

#[derive(Deserialize)]
pub struct NewComment {
    pub body: String,
}
