//! From a database URL to connections of the store's own.

use futures_util::future::LocalBoxFuture;
use thorn_core::{BoxError, Error as ThornError, Secret};

use crate::backend::Dialect;
use crate::connection::Session;
use crate::error::Result;

/// A connection being opened.
pub(crate) type Opening<'a> = LocalBoxFuture<'a, Result<Box<dyn Session>, BoxError>>;

/// A database, and how to connect to it.
pub(crate) struct Database {
    pub url: Secret,
    /// `None` if there is no database.
    pub dialect: Option<&'static dyn Dialect>,
    pub open: fn(&str) -> Opening<'_>,
    /// How many connections may write at once.
    pub writers: usize,
}

impl Database {
    pub fn at(url: &str) -> Result<Self> {
        let refuse = |reason: &str| Err(ThornError::invalid("database URL", reason).into());
        let scheme = url.split_once("://").map(|(scheme, _)| scheme);
        let is_libpq_list =
            scheme.is_none() && url.split(' ').any(|pair| pair.starts_with("dbname="));
        match if is_libpq_list { Some("postgres") } else { scheme } {
            _ if url.trim().is_empty() => refuse(
                "it is empty; give a postgres:// or mysql:// URL, or the path of an SQLite file",
            ),
            #[cfg(feature = "_postgres")]
            Some("postgres" | "postgresql") => Ok(crate::pg::database(url)),
            #[cfg(not(feature = "_postgres"))]
            Some("postgres" | "postgresql") => {
                refuse("this build has no PostgreSQL support; turn on the `postgres` feature")
            }
            #[cfg(feature = "_mysql")]
            Some("mysql" | "mariadb") => Ok(crate::mysql::database(url)),
            #[cfg(not(feature = "_mysql"))]
            Some("mysql" | "mariadb") => {
                refuse("this build has no MySQL support; turn on the `mysql` feature")
            }
            #[cfg(feature = "sqlite")]
            None | Some("sqlite" | "file") => crate::sqlite::database(url),
            #[cfg(not(feature = "sqlite"))]
            None | Some("sqlite" | "file") => {
                refuse("this build has no SQLite support; turn on the `sqlite` feature")
            }
            Some(_) => refuse("its scheme is not postgres://, mysql://, mariadb:// or sqlite://"),
        }
    }

    /// For a `Thorn` that only records.
    pub fn none() -> Self {
        let open: fn(&str) -> Opening<'_> = |_| {
            Box::pin(async {
                Err("this `Thorn` only records events; build one with `connect`".into())
            })
        };
        Self { url: "".into(), dialect: None, open, writers: 1 }
    }

    pub async fn connect(&self) -> Result<Box<dyn Session>> {
        let failed = |error: BoxError| {
            ThornError::Store(format!("cannot connect: {}", self.scrub(error.to_string())).into())
        };
        Ok((self.open)(self.url.expose()).await.map_err(failed)?)
    }

    /// Client libraries quote a URL that they cannot parse, or the piece that they stumbled on.
    fn scrub(&self, message: String) -> String {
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
