//! The tables, as the migrations leave them.

diesel::table! {
    customers (id) {
        id -> Integer,
        email -> Text,
    }
}

diesel::table! {
    tickets (id) {
        id -> Integer,
        customer_id -> Integer,
        title -> Text,
        status -> Text,
        updated_at -> Timestamptz,
        priority -> Integer,
    }
}

diesel::table! {
    comments (id) {
        id -> Integer,
        ticket_id -> Integer,
        body -> Text,
    }
}
