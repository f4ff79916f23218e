//! Webhooks and model events for Diesel: signed, retried, in order, and only after commit.
//!
//! ```
//! use diesel::prelude::*;
//! use thorn_diesel::prelude::*;
//!
//! diesel::table! {
//!     articles { id -> Integer, state -> Text }
//! }
//!
//! #[webhook_model(
//!     on_create = ModelEvent::new("article.created"),
//!     on_publish = ModelEvent::new("article.published").filter(state.now_eq("PUBLISHED")),
//! )]
//! #[derive(Queryable, Selectable)]
//! struct Article { id: i32, state: String }
//!
//! # #[cfg(feature = "sqlite")]
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let url = folder.path().join("blog.db").display().to_string();
//! let thorn = Thorn::builder().connect(&url)?;
//! thorn.migrate()?;
//!
//! let conn = &mut SqliteConnection::establish(&url)?;
//! # let table = "CREATE TABLE articles (id INTEGER PRIMARY KEY, state TEXT NOT NULL)";
//! # diesel::sql_query(table).execute(conn)?;
//! thorn.transaction(conn, |tx| {
//!     thorn_diesel::insert_into(articles::table).values(articles::state.eq("DRAFT")).execute(tx)?;
//!     thorn_diesel::update(articles::table).set(articles::state.eq("PUBLISHED")).execute(tx)
//! })?;
//! # Ok(()) }
//! # #[cfg(not(feature = "sqlite"))] fn main() {}
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | declare a model's events | [`webhook_model`], [`ModelEvent`] |
//! | write with events | [`Thorn::transaction`], [`insert_into`], [`update`], [`delete`] |
//! | send an event of no model | [`Event`], [`BusEvent`](trait@BusEvent) |
//! | deliver | [`Thorn::subscribe`], [`Thorn::worker`] |
//! | describe events to customers | [`EventType`], [`Thorn::catalog`] |
//! | react in Rust | [`ResourceChanged`], [`AfterResourceChanged`], [`Handler`] |
//! | check a signature | [`verify`] |
//! | test | [`testing`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `sqlite` (default), `postgres`, `mysql`, `mariadb` | Diesel's connection for that database |
//! | `async-sqlite`, `async-postgres`, `async-mysql` | diesel-async's; the last two need no C library |
//! | `async-mysql-tls` | `async-mysql`, with TLS through rustls |
//! | `diesel-migrations` | `Thorn::run_pending_migrations`, for captured tables |
//! | `email` | mail through an SMTP server |
//! | `redis` | the listener that pushes to a Redis list |
//! | `amqp` | RabbitMQ as the queue |
//! | `schemars` | the catalog's schemas, from the payloads' Rust types |
//! | `metrics` | a worker's and a relay's metrics, through the `metrics` crate |
//!
//! For any database but SQLite, set `default-features = false`. Diesel's `HasQuery` checks a struct
//! against every back end that is turned on.
//!
//! Thorn turns on rustls's `ring` provider. A program that also has rustls's default provider must
//! choose one at the start of `main`, with `CryptoProvider::install_default`, or its own
//! `ClientConfig::builder()` panics.

// With no database turned on, nothing can reach the code that they share.
#![cfg_attr(not(any(feature = "sqlite", feature = "_postgres", feature = "_mysql")), allow(unused))]

// The modules are layers, which `ARCHITECTURE.md` lists. Each imports only from those below it.
mod backend;
mod capture;
mod connection;
mod error;
mod listener;
mod model;
#[cfg(feature = "_mysql")]
mod mysql;
#[cfg(feature = "_postgres")]
mod pg;
#[cfg(test)]
mod snapshots;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
pub mod statement;
mod store;
pub mod testing;
mod thorn;
#[cfg(feature = "_tls")]
mod tls;
mod transaction;
mod write;

pub use thorn_core::{
    Attempt, BoxError, BusEvent, Catalog, Clock, Codec, Context, Delivery, DeliveryQuery,
    DeliveryState, Digest, Dispatcher, Erased, Erasure, Error as ThornError, Event, EventType,
    EventTypeInfo, Format, Handler, Inbox, MailProvider, Network, Outbox, Queue, QueueDepth,
    QueueFuture, QueueMessage, Received, Relay, Replay, Replayed, Report, Resolver, Retry,
    Reverser, Route, Routes, Secret, Settings, Signer, SmtpTls, Subscription, SubscriptionInfo,
    SubscriptionQuery, TargetInfo, Truthy, TypedEvent, Verifier, VerifyError, WaitingFor, Worker,
    WorkerHandle, to_value, verify,
};
/// Declares the events of a Diesel model.
///
/// ```
/// use diesel::prelude::*;
/// use thorn_diesel::prelude::*;
///
/// diesel::table! {
///     orders { id -> Integer, customer -> Text, total -> Integer }
/// }
///
/// #[webhook_model(
///     on_create = ModelEvent::new("order.placed"),
///     on_large = ModelEvent::new("order.grew").filter(total.now_gte(1000)),
///     sender_field = customer,
/// )]
/// #[derive(Queryable, Selectable)]
/// struct Order { id: i32, customer: String, total: i32 }
///
/// fn main() {
///     assert!(Order::webhook_events().get("order.grew").is_some());
/// }
/// ```
///
pub use thorn_macros::webhook_model;
pub use thorn_macros::{BusEvent, model_reverser};

pub use self::backend::{AsConnection, Connection};
pub use self::connection::{Async, Blocking, Isolation, Mode};
pub use self::error::{Error, IntoQueryResult, ListenerError, OptionalResult};
pub use self::listener::{
    AfterResourceChanged, AnyRecord, Impact, ImpactedRecord, Listener, ListenerFactory, Listening,
    ResourceChanged, ResourceRead,
};
pub use self::model::{Change, ModelEvent, WebhookModel};
pub use self::statement::many_to_many::ManyToMany;
pub use self::statement::{
    RunHooked, delete, insert_into, insert_or_ignore_into, read, replace_into, save_changes, update,
};
pub use self::store::{Migration, ParkedChange};
pub use self::thorn::{Builder, Thorn};
pub use self::transaction::{Hooked, HookedConnection, HookedOn, Reply, Transaction};
pub use self::write::Action;

/// What most programs need. It has no name that `diesel::prelude` has too.
pub mod prelude {
    pub use crate::{
        Action, AfterResourceChanged, BusEvent, Change, Event, Handler, IntoQueryResult as _,
        ModelEvent, OptionalResult as _, Received, ResourceChanged, ResourceRead, Retry, Reverser,
        Routes, RunHooked as _, Settings, Subscription, Thorn, WebhookModel, model_reverser,
        webhook_model,
    };
}

/// What the `thorn` command shares with this crate. It changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::thorn::url::DatabaseUrl;
}

/// What the macros expand to. It is not part of the public interface and changes without notice.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod __private {
    pub use diesel;
    pub use linkme;
    pub use thorn_core::internal::{HasSchema, LacksSchema, PayloadType, SchemaMaker, filter};

    pub use crate::backend::Backend;
    pub use crate::capture::decoder::*;
    pub use crate::model::generated::*;
    pub use crate::statement::many_to_many::{JoinColumn, many_to_many};
}
