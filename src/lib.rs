//! The application that the manual's examples belong to. Its doc tests compile them.

use diesel::prelude::*;
use thorn_diesel::prelude::*;

/// Tables that have no hooked model yet.
pub mod schema {
    diesel::table! { articles { id -> Integer, title -> Text, state -> Text, author -> Text } }
    diesel::table! { customers { id -> Integer, email -> Text } }
    diesel::table! { orders { id -> Integer, customer_id -> Integer, status -> Text } }
    diesel::table! { lines { id -> Integer, order_id -> Integer, product -> Text } }
    diesel::table! { invoices { id -> Integer, total -> Integer, state -> Text, note -> Nullable<Text> } }
    diesel::table! { tickets { id -> Integer, customer_id -> Integer, title -> Text, status -> Text } }
    diesel::table! { photos { id -> Integer } }
    diesel::table! { photo_tags (photo_id, tag_id) { photo_id -> Integer, tag_id -> Integer } }
    diesel::table! { prices { id -> Integer, cents -> Integer } }
}

/// The captured models that the tutorial registers.
pub mod helpdesk {
    use super::*;

    diesel::table! { tickets { id -> Integer } }
    diesel::table! { comments { id -> Integer } }

    #[webhook_model(on_create = ModelEvent::new("ticket.opened"), capture = triggers)]
    #[derive(Queryable, Selectable)]
    pub struct Ticket {
        pub id: i32,
    }

    #[webhook_model(on_create = ModelEvent::new("comment.added"), capture = triggers)]
    #[derive(Queryable, Selectable)]
    pub struct Comment {
        pub id: i32,
    }
}

diesel::table! { posts { id -> Integer, title -> Text, state -> Text } }

#[webhook_model(on_create = ModelEvent::new("post.created"))]
#[derive(Debug, Queryable, Selectable, Identifiable, Insertable)]
pub struct Post {
    pub id: i32,
    pub title: String,
    pub state: String,
}

macro_rules! pages {
    ($($(#[$condition:meta])? $name:ident: $path:literal,)*) => {$(
        $(#[$condition])?
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../README.md",
    tutorial: "../docs/tutorial.md",
    models: "../docs/models.md",
    writes: "../docs/writes.md",
    capture: "../docs/capture.md",
    listeners: "../docs/listeners.md",
    subscriptions: "../docs/subscriptions.md",
    #[cfg(feature = "schemars")]
    catalog: "../docs/catalog.md",
    portal: "../docs/portal.md",
    recovery: "../docs/recovery.md",
    receiving: "../docs/receiving.md",
    guarantees: "../docs/guarantees.md",
    operations: "../docs/operations.md",
    deployments: "../docs/deployments.md",
    managed_databases: "../docs/managed-databases.md",
    troubleshooting: "../docs/troubleshooting.md",
    production: "../docs/production.md",
    upgrading: "../docs/upgrading.md",
    settings: "../docs/settings.md",
    coming_from: "../docs/coming-from.md",
}
