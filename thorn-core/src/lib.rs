//! The parts of Thorn that know nothing of Diesel or SQL: events, subscriptions, signing, the
//! address guard and the worker.
//!
//! Applications depend on `thorn-diesel`, which re-exports everything here that is meant for them.

// The modules are layers, which `ARCHITECTURE.md` lists. Each imports only from those below it.
mod broker;
mod bus;
mod catalog;
mod clock;
mod engine;
mod error;
mod event;
mod input;
mod metrics;
mod resources;
mod service;
mod settings;
mod store;
mod subscription;
mod text;
mod transport;
mod worker;

pub use broker::{Inbox, Queue, QueueDepth, QueueFuture, QueueMessage, Relay};
pub use bus::{BusEvent, Handler, Received};
pub use catalog::{Catalog, EventType, EventTypeInfo};
pub use clock::Clock;
pub use error::{BoxError, Error};
pub use event::context::Context;
pub use event::filter::Truthy;
pub use event::payload::to_value;
pub use event::retry::Retry;
pub use event::reverse::{Reverser, Route, Routes};
pub use event::{Event, Outbox, TypedEvent};
pub use settings::{Dispatcher, Settings};
pub use store::delivery::{Attempt, Delivery, DeliveryQuery, DeliveryState, WaitingFor};
pub use store::{Erased, Erasure, Replay, Replayed};
pub use subscription::guard::{Network, Resolver};
pub use subscription::secret::Secret;
pub use subscription::{
    Digest, Format, Signer, Subscription, SubscriptionInfo, SubscriptionQuery, TargetInfo,
};
pub use transport::codec::Codec;
pub use transport::signing::{Verifier, VerifyError, verify};
pub use transport::{MailProvider, SmtpTls};
pub use worker::{Report, Worker, WorkerHandle};

/// What Thorn's own crates share. It is not part of the public interface and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::catalog::{
        DeclaredBy, EventTypeRow, HasSchema, LacksSchema, PayloadType, SchemaMaker,
        standalone_schema,
    };
    pub use crate::clock::{Micros, as_rfc3339, from_micros, micros, rfc3339, to_micros};
    pub use crate::engine::{Admin, Engine, EngineConfig, Preview, StoredHandler};
    pub use crate::error::panic_message;
    pub use crate::event::headers::Headers;
    pub use crate::event::pattern::{Pattern, is_event_name};
    pub use crate::event::payload::Payload;
    pub use crate::event::{
        Draft, EventEnvironment, EventFlags, EventId, EventOptions, NewEvent, SeriesId, SeriesKey,
        StoredEvent, digest,
    };
    pub use crate::input::{
        is_json_type, media_type, parse_bool, parse_duration, parse_time, parse_time_or_age,
        unquote,
    };
    pub use crate::metrics::{Counter, Histogram, Metrics};
    pub use crate::resources::share_of_open_files;
    pub use crate::settings::{ConsoleOptions, ListenerEntry, counts_as_unset};
    pub use crate::store::*;
    pub use crate::subscription::breaker::{
        BreakerOptions, CircuitBreaker, FailureRun, TargetSignal,
    };
    pub use crate::subscription::guard::Validator;
    pub use crate::subscription::probe::Probe;
    pub use crate::subscription::router::{RouteMatch, Router};
    pub use crate::subscription::system_event::{Disabled, disabled as disabled_event};
    pub use crate::subscription::{
        CURRENT_REVISION, CheckedSubscription, EVERY_TENANT, HANDLER, InternalTypes, OnRepeat,
        OwnerLimits, SubscriptionId, SubscriptionLookup, SubscriptionRow, SubscriptionVersion,
        TargetId, TargetRow, VersionId,
    };
    pub use crate::text::{decode, nearest};

    pub mod filter {
        pub use crate::event::filter::*;
    }
}
