//! Opening the store's own connections.

use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use thorn_core::{BoxError, Error as ThornError, Secret};

use super::StoreDialect;
use crate::connection::Session;

/// A connection being opened.
pub(crate) type Opening<'a> = LocalBoxFuture<'a, Result<Box<dyn Session>, BoxError>>;

/// A connection, with the dialect that suits the way in which it was set up.
pub(crate) struct Opened {
    pub session: Box<dyn Session>,
    pub dialect: &'static dyn StoreDialect,
}

/// Opens a connection that keeps its statements prepared, if it finds that it may.
pub(crate) type OpenPrepared = fn(&str) -> LocalBoxFuture<'_, Result<Opened, BoxError>>;

/// A database, and how to connect to it.
pub(crate) struct Database {
    pub url: Secret,
    pub dialect: &'static dyn StoreDialect,
    pub open: fn(&str) -> Opening<'_>,
    /// `None` where [`open`](Self::open) already does all that can be done.
    pub open_prepared: Option<OpenPrepared>,
    /// Whether only one connection can write at a time.
    pub has_one_writer: bool,
    /// How long a connection waits for its turn to write, if so.
    pub lock_wait: Duration,
}

impl Database {
    /// A database that is reached over a connection to its server.
    #[cfg(any(feature = "_postgres", feature = "_mysql"))]
    pub fn on_server(
        url: &str,
        dialect: &'static dyn StoreDialect,
        open: fn(&str) -> Opening<'_>,
    ) -> Self {
        Self {
            url: url.into(),
            dialect,
            open,
            open_prepared: None,
            has_one_writer: false,
            lock_wait: Duration::ZERO,
        }
    }

    pub(super) async fn connect(&self) -> Result<Box<dyn Session>, ThornError> {
        let opened = (self.open)(self.url.expose()).await;
        opened.map_err(|error| cannot_connect(&self.without_password(error.to_string())))
    }

    /// The same with its dialect. With `prepares`, it keeps its statements prepared if it may.
    pub(super) async fn connect_for_pool(&self, prepares: bool) -> Result<Opened, ThornError> {
        let Some(open) = self.open_prepared.filter(|_| prepares) else {
            return Ok(Opened { session: self.connect().await?, dialect: self.dialect });
        };
        let opened = open(self.url.expose()).await;
        opened.map_err(|error| cannot_connect(&self.without_password(error.to_string())))
    }

    /// Client libraries quote a URL that they cannot parse, or the piece that they stumbled on, so
    /// each piece of the password is masked on its own.
    fn without_password(&self, message: String) -> String {
        let url = self.url.expose();
        let authority = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
        let in_authority =
            authority.and_then(|(user, _)| user.split_once(':')).map(|(_, password)| password);
        let in_options =
            url.split_once("password=").and_then(|(_, rest)| rest.split(['&', ' ']).next());
        let passwords = in_authority.into_iter().chain(in_options);
        let pieces = passwords.flat_map(|password| password.split(['@', '/', '?', '#', ':']));
        pieces
            .filter(|piece| !piece.is_empty())
            .fold(message, |message, piece| message.replace(piece, "***"))
            .trim()
            .to_owned()
    }
}

pub(super) fn cannot_connect(reason: &str) -> ThornError {
    ThornError::Store(format!("cannot connect: {reason}").into())
}
