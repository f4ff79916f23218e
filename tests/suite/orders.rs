//! Models whose events are built at the commit.

use diesel::prelude::*;
use serde_json::{Value, json};
use thorn_diesel::Builder;
use thorn_diesel::prelude::*;

use crate::blog::Blog;
use crate::support::Kind;

diesel::table! {
    orders { id -> Integer, state -> Text }
}

diesel::table! {
    order_lines { id -> Integer, order_id -> Integer }
}

diesel::table! {
    order_labels (order_id, label) { order_id -> Integer, label -> Integer }
}

diesel::table! {
    seats (block, place) { block -> Text, place -> Text, price -> Integer }
}

diesel::table! {
    refunds { id -> Integer, cents -> Integer }
}

diesel::table! {
    orgs { id -> Integer, slug -> Text }
}

diesel::table! {
    bills { id -> Integer, org_id -> Integer, cents -> Integer }
}

diesel::table! {
    bill_tags { id -> Integer, bill_id -> Integer, tag -> Integer }
}

diesel::allow_tables_to_appear_in_same_query!(orders, order_lines);

#[webhook_model(
    on_create = ModelEvent::new("order.placed").at_commit().try_payload(summary),
    on_change = ModelEvent::new("order.changed").at_commit().try_payload(summary),
    on_delete = ModelEvent::new("order.removed").at_commit().try_payload(summary),
    on_pay = ModelEvent::new("order.paid").filter(state.now_eq("PAID")).at_commit().try_payload(summary),
    on_label = ModelEvent::new("order.labelled")
        .dispatches_on_m2m_add(labels)
        .at_commit()
        .payload(|change| json!([change.row.state, change.related_keys])),
    on_unlabel = ModelEvent::new("order.unlabelled").dispatches_on_m2m_clear(labels).at_commit(),
    related(lines: Vec<OrderLine>),
    many_to_many(labels = OrderLabel(order_id, label)),
)]
#[derive(Debug, Queryable, Selectable, Identifiable)]
pub struct Order {
    pub id: i32,
    pub state: String,
}

/// The old state, the new state and the number of lines.
fn summary(change: &Change<Order, OrderRelated>) -> Result<Value, &'static str> {
    if change.row.state == "UNFIT" {
        return Err("the state is unfit");
    }
    let state = |row: Option<&Order>| row.map(|row| row.state.clone());
    Ok(json!([state(change.old), state(change.new), change.related.lines.len()]))
}

/// Its creation is told at once.
#[webhook_model(
    on_create = ModelEvent::new("line.added"),
    on_delete = ModelEvent::new("line.removed").at_commit(),
)]
#[derive(Debug, Queryable, Selectable, Identifiable, Associations, Insertable)]
#[diesel(belongs_to(Order))]
pub struct OrderLine {
    pub id: i32,
    pub order_id: i32,
}

#[webhook_model(links(Order))]
#[derive(Debug, Queryable, Selectable)]
pub struct OrderLabel {
    pub order_id: i32,
    pub label: i32,
}

/// It has a composite key, and no event on an update or a delete.
#[webhook_model(on_create = ModelEvent::new("seat.added").at_commit().payload(|change| change.row.price))]
#[derive(Debug, Queryable, Selectable, Insertable)]
pub struct Seat {
    pub block: String,
    pub place: String,
    pub price: i32,
}

#[webhook_model(
    on_change = ModelEvent::new("refund.changed").at_commit().payload(|change| change.row.cents),
    capture = triggers,
)]
#[derive(Debug, Queryable, Selectable)]
pub struct Refund {
    pub id: i32,
    pub cents: i32,
}

#[derive(Debug, Queryable, Selectable, Identifiable)]
pub struct Org {
    pub id: i32,
    pub slug: String,
}

/// Its tenant is in a related row.
#[webhook_model(
    on_delete = ModelEvent::new("bill.removed").at_commit().payload(|change| change.row.cents),
    on_tag = ModelEvent::new("bill.tagged")
        .dispatches_on_m2m_add(tags)
        .at_commit()
        .payload(|change| json!(change.related_keys)),
    on_untag = ModelEvent::new("bill.untagged")
        .dispatches_on_m2m_remove(tags)
        .at_commit()
        .payload(|change| json!(change.related_keys)),
    tenant_field = org.slug,
    related(org: Org = org_id),
    many_to_many(tags = BillTag(bill_id, tag)),
)]
#[derive(Debug, Queryable, Selectable, Identifiable)]
pub struct Bill {
    pub id: i32,
    pub org_id: i32,
    pub cents: i32,
}

/// A link with a key of its own.
#[webhook_model(links(Bill))]
#[derive(Debug, Queryable, Selectable)]
pub struct BillTag {
    pub id: i32,
    pub bill_id: i32,
    pub tag: i32,
}

/// A shop with the bills 1 to 3 of the org `acme`, and the org `initech`. Bill 1 has the tags 1 and 2.
pub fn shop_with_bills(kind: Kind) -> Blog {
    let blog = shop(kind, |builder| builder);
    blog.db.run(
        "CREATE TABLE orgs (id INTEGER PRIMARY KEY, slug VARCHAR(9) NOT NULL);
        CREATE TABLE bills (id INTEGER PRIMARY KEY, org_id INTEGER NOT NULL, cents INTEGER NOT NULL);
        CREATE TABLE bill_tags (id INTEGER PRIMARY KEY, bill_id INTEGER NOT NULL, tag INTEGER NOT NULL);
        INSERT INTO orgs VALUES (1, 'acme'), (2, 'initech');
        INSERT INTO bills VALUES (1, 1, 0), (2, 1, 0), (3, 1, 0);
        INSERT INTO bill_tags VALUES (1, 1, 1), (2, 1, 2)",
    );
    blog
}

/// A blog with the hooked models' tables too, and the draft orders 8 and 9.
pub fn shop(kind: Kind, more: impl FnOnce(Builder) -> Builder) -> Blog {
    let blog = Blog::with(kind, more);
    blog.db.run(
        "CREATE TABLE orders (id INTEGER PRIMARY KEY, state VARCHAR(20) NOT NULL);
        CREATE TABLE order_lines (id INTEGER PRIMARY KEY, order_id INTEGER NOT NULL);
        CREATE TABLE order_labels (order_id INTEGER NOT NULL, label INTEGER NOT NULL, PRIMARY KEY (order_id, label));
        CREATE TABLE seats (block VARCHAR(9) NOT NULL, place VARCHAR(9) NOT NULL, price INTEGER NOT NULL, PRIMARY KEY (block, place));
        INSERT INTO orders VALUES (8, 'DRAFT'), (9, 'DRAFT')",
    );
    blog
}
