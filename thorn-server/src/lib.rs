//! Thorn's REST API and console, as an axum router to mount in your application.
//!
//! ```
//! use axum::http::request::Parts;
//! use thorn_server::Caller;
//!
//! # #[derive(Clone)] struct User { id: u64 }
//! fn mount(app: axum::Router, thorn: thorn_diesel::Thorn) -> axum::Router {
//!     // The application's own middleware has put the user into the request.
//!     let who = |request: &Parts| request.extensions.get::<User>().map(|user| Caller::owner(user.id));
//!     app.nest_service("/webhooks", thorn_server::router(thorn, who))
//! }
//! ```
//!
//! The router delivers nothing. Run `thorn.worker()` beside it, or in another process.

mod api;
mod caller;
mod console;
mod event_input;
mod json_object;
mod lookup;
mod request_body;
mod sign_in;
mod tokens;
mod type_input;

pub use api::router;
pub use caller::{Authenticate, Caller};
pub use sign_in::{SignInLink, SignInRequest};
pub use tokens::{TokenInfo, Tokens};

/// What the `thorn` command shares with the router. It changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::event_input::{EventInput, InvalidEvent};
    pub use crate::lookup::{deliveries_by_id, of_event, subscriptions_by_key};
    pub use crate::request_body::read_body;
    pub use crate::type_input::{TypeInput, check_schema};
}
