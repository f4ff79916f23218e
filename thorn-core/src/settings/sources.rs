//! Where settings come from, and reading them from `thorn.toml`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use toml::Spanned;

use super::Settings;
use super::declared::Declared;
use crate::error::{Error, Result};
use crate::text::{decode, nearest};

const DEFAULT_FILE: &str = "thorn.toml";

impl Settings {
    /// Reads `thorn.toml` if there is one, then the `THORN_*` variables, which win.
    ///
    /// `THORN_CONFIG` names another file. An empty variable counts as unset, except that an empty allow
    /// list allows nothing. It does not read `.env`: load that first, as with `dotenvy::dotenv()`.
    ///
    /// # Errors
    ///
    /// [`Error::Setting`] as for [`from_file`](Self::from_file), and for a variable that has a bad value
    /// or looks like a misspelt setting. Any other unknown `THORN_*` variable only gives a warning.
    pub fn from_env() -> Result<Self> {
        let settings = match std::env::var_os("THORN_CONFIG").filter(|path| !path.is_empty()) {
            Some(path) => Self::from_file(path)?,
            // A link that leads nowhere is a file that cannot be read, and not the lack of one.
            None if Path::new(DEFAULT_FILE).symlink_metadata().is_ok() => {
                Self::from_file(DEFAULT_FILE)?
            }
            None => Self::default(),
        };
        settings.with_variables(std::env::vars_os())
    }

    /// Reads one TOML file, in UTF-8 or UTF-16, and no variables.
    ///
    /// # Errors
    ///
    /// [`Error::Setting`], with the file and the line, if the file cannot be read, is not TOML, or has
    /// an unknown key or a bad value.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| decode(BufReader::new(file))?.read_to_end(&mut bytes))
            .map_err(|error| Error::setting(path.display(), error))?;
        let place = |offset: usize| {
            let line = 1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count();
            format!("{}, line {line}", path.display())
        };
        let text = str::from_utf8(&bytes).map_err(|error| {
            Error::setting(
                place(error.valid_up_to()),
                "the text is not UTF-8; save the file as UTF-8",
            )
        })?;
        // Only the parser's message is shown: its excerpt of the line could hold a secret.
        let table: BTreeMap<Spanned<String>, toml::Value> =
            toml::from_str(text).map_err(|error| {
                Error::setting(place(error.span().map_or(0, |span| span.start)), error.message())
            })?;
        let mut settings = Self::default();
        for (key, value) in table {
            let name = key.get_ref();
            settings.apply_toml(name, value).map_err(|reason| {
                Error::setting(format!("{}: {name}", place(key.span().start)), reason)
            })?;
        }
        Ok(settings)
    }

    /// Sets the setting called `name`, such as `retry_delay`, from text such as `5 minutes`.
    ///
    /// Empty text clears a list, or a setting that may be left out.
    ///
    /// # Errors
    ///
    /// [`Error::Setting`] if there is no such setting, or if the value is not one that it takes.
    pub fn set(mut self, name: &str, value: &str) -> Result<Self> {
        self.apply(name, value).map_err(|reason| Error::setting(name, reason))?;
        Ok(self)
    }

    /// Takes in one top-level key of the file, which is a setting or one of the declared tables.
    fn apply_toml(&mut self, name: &str, value: toml::Value) -> Result<(), String> {
        if Declared::NAMES.contains(&name) {
            return self.declared.read(name, value);
        }
        if !Self::NAMES.contains(&name) {
            return Err(unknown_setting(name));
        }
        if value.as_array().is_some_and(|items| items.len() > 1) && !Self::takes_list(name) {
            return Err("it takes one value, not a list".to_owned());
        }
        let text = flatten(&value).ok_or("it takes a value or a list, not a table")?;
        self.apply(name, &text)
    }

    /// Sets and checks one setting.
    pub(super) fn apply(&mut self, name: &str, value: &str) -> Result<(), String> {
        let parsed = self.assign(name, value.trim()).ok_or_else(|| unknown_setting(name))?;
        parsed?;
        match self.fault() {
            Some((faulty, reason)) if faulty == name => Err(reason.to_owned()),
            _ => Ok(()),
        }
    }
}

fn unknown_setting(name: &str) -> String {
    if name == "database_url" {
        return "the database is not a setting; give it in DATABASE_URL, or to `connect`"
            .to_owned();
    }
    let tables = Declared::NAMES.into_iter().filter(|table| *table != name);
    match nearest(name, Settings::NAMES.iter().copied().chain(tables)) {
        Some(known) => format!("there is no such setting; did you mean {known}?"),
        None => "there is no such setting; remove it".to_owned(),
    }
}

/// A TOML value as the text that a variable would hold.
fn flatten(value: &toml::Value) -> Option<String> {
    Some(match value {
        toml::Value::String(text) => text.clone(),
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        toml::Value::Boolean(flag) => flag.to_string(),
        toml::Value::Datetime(time) => time.to_string(),
        toml::Value::Array(items) => {
            items.iter().map(flatten).collect::<Option<Vec<_>>>()?.join(",")
        }
        toml::Value::Table(_) => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn from_bytes(bytes: &[u8]) -> Result<Settings> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(DEFAULT_FILE);
        std::fs::write(&path, bytes).unwrap();
        Settings::from_file(path)
    }

    #[test]
    fn the_builder_wins_over_variables_and_variables_over_the_file() {
        let file =
            from_bytes(b"retry_max = 1\nlease = 1.5\nsource = 'file'\nallow_ports = [80, 8080]")
                .unwrap();
        let variables = [("THORN_RETRY_MAX", " 2 "), ("THORN_SOURCE", "variable")]
            .map(|(name, value)| (name.into(), value.into()));
        let settings = file.with_variables(variables.into_iter()).unwrap().source("builder");
        assert_eq!(settings.lease, Duration::from_millis(1500));
        assert_eq!(settings.allow_ports, [80, 8080]);
        assert_eq!((settings.retry_max, settings.source.as_str()), (2, "builder"));
    }

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let text = "\u{feff}\r\n  source = \"café\"  \r\n\r\nlease = \" 2m \"\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let settings = from_bytes(bytes).unwrap();
            assert_eq!((settings.source.as_str(), settings.lease.as_secs()), ("café", 120));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let error = |bytes: &[u8]| from_bytes(bytes).unwrap_err().to_string();
        assert!(
            error(b"\nretry_mx = 1")
                .ends_with("line 2: retry_mx: there is no such setting; did you mean retry_max?")
        );
        assert!(error(b"lease = 'soon'").contains("line 1: lease: \"soon\" is not a duration"));
        assert!(error(b"\n\nsource = 'caf\xe9'").contains("line 3: the text is not UTF-8"));
        assert!(error(b"retry_backoff = 0.5").contains("from 1 to 1000"));
        assert!(error(b"[retry]\nmax = 1").contains("not a table"));
    }

    #[test]
    fn a_list_is_not_joined_into_one_value() {
        let error = from_bytes(b"admin_token = ['old', 'new']").unwrap_err().to_string();
        assert!(error.ends_with("admin_token: it takes one value, not a list"), "{error}");
        assert_eq!(from_bytes(b"source = ['only']").unwrap().source, "only");
    }

    #[test]
    fn secrets_reach_neither_errors_nor_debug() {
        for bytes in [
            &b"encryption_key = 'hush"[..],
            b"encryption_key = 'hush'",
            b"proxy = 'ftp://a:hush@b'",
        ] {
            assert!(!from_bytes(bytes).unwrap_err().to_string().contains("hush"));
        }
        let settings = Settings::default().proxy("http://a:hush@b").encryption_key(["hush".into()]);
        assert!(!format!("{settings:?}").contains("hush"));
    }
}
