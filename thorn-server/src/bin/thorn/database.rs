//! Which database the command works on.

use std::{env, fmt};

use thorn_core::internal::counts_as_unset;
use thorn_diesel::internal::DatabaseUrl;
use thorn_diesel::{Settings, Thorn};

use crate::{Result, env_file};

/// The first wins.
const VARIABLES: [&str; 2] = ["THORN_DATABASE_URL", "DATABASE_URL"];

const DEFAULT_FILE: &str = "thorn.db";

/// It displays without its password, and with where its URL came from.
pub struct Database {
    pub url: DatabaseUrl,
    source: String,
}

impl Database {
    /// Goes by `flag`, else by the variables, else by `.env`. It also loads that file's other variables.
    pub fn choose(flag: Option<String>) -> Result<Self> {
        let mut given = match flag {
            Some(url) => Some((url, "from --database-url".to_owned())),
            None => from_variables()?.map(|(url, name)| (url, format!("from {name}"))),
        };
        if let Some(path) = env_file::find() {
            let unwanted = if given.is_some() { &VARIABLES[..] } else { &[] };
            match env_file::read(&path) {
                Ok(text) => env_file::load(&path, &text, unwanted)?,
                // A service's user is often kept from the application's secrets, and has its own.
                Err(error) if given.is_some() => {
                    tracing::warn!(%error, "cannot read {}, so it is not used", path.display());
                }
                Err(error) => return Err(format!("cannot read {}: {error}", path.display()).into()),
            }
            if given.is_none() {
                let source = |name| format!("from {name} in {}", path.display());
                given = from_variables()?.map(|(url, name)| (url, source(name)));
            }
        }
        if given.is_none() && env::var_os("DATABASE_URL").is_some() {
            return Err(
                "DATABASE_URL is empty; give it a value, or unset it to use thorn.db".into()
            );
        }
        let (url, source) = given.unwrap_or_else(|| {
            (DEFAULT_FILE.to_owned(), "since DATABASE_URL is not set".to_owned())
        });
        let url = DatabaseUrl::parse(&url).map_err(|error| format!("{error} ({source})"))?;
        Ok(Self { url, source })
    }

    /// Connects, and makes an SQLite file if there is none.
    pub async fn open_or_create(&self, settings: Settings) -> Result<Thorn> {
        tracing::info!("the database is {self}");
        // The doctor shows the limits of triggers apart from their faults.
        let builder = Thorn::builder().settings(settings).standalone().accept_trigger_limits();
        Ok(builder.connect_async(self.url.expose()).await?)
    }

    pub async fn open(&self, settings: Settings) -> Result<Thorn> {
        if self.url.file().is_some_and(|file| file.try_exists().is_ok_and(|exists| !exists)) {
            let advice = "name another in DATABASE_URL, or make it with `thorn migrate`";
            return Err(format!("there is no database {self}; {advice}").into());
        }
        self.open_or_create(settings).await
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.url, self.source)
    }
}

/// The URL, and the variable that has it.
fn from_variables() -> Result<Option<(String, &'static str)>> {
    for name in VARIABLES {
        match env::var(name) {
            Ok(url) if !counts_as_unset(name, &url) => return Ok(Some((url, name))),
            Err(env::VarError::NotUnicode(_)) => return Err(format!("{name} is not UTF-8").into()),
            _ => {}
        }
    }
    Ok(None)
}
