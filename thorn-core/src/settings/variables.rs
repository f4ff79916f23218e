//! Reads settings from `THORN_*` variables, among which other programs have variables of their own.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use super::Settings;
use super::declared::Declared;
use crate::error::{Error, Result, SettingsOrigin};
use crate::input::unquote;
use crate::text::nearest;

const PREFIX: &str = "THORN_";

/// To take an empty one of these for unset would allow more than its writer may have meant.
const ALLOW_LISTS: [&str; 4] =
    ["allow_ports", "allow_networks", "owner_allow_networks", "console_frame_origins"];

impl Settings {
    pub(super) fn with_variables(
        mut self,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<Self> {
        for (variable, value) in variables {
            let variable = variable.to_string_lossy();
            self.apply_variable(&variable, &value)
                .map_err(|reason| Error::setting(&variable, reason))?;
        }
        self.origin = SettingsOrigin::Environment;
        Ok(self)
    }

    /// Someone who has set a variable, perhaps on an error's advice, believes that it counts.
    pub(crate) fn warn_of_unread_variables(&self) {
        if self.origin == SettingsOrigin::Environment {
            return;
        }
        let is_set = |variable: &String| {
            std::env::var(variable).is_ok_and(|value| !counts_as_unset(variable, &value))
        };
        for variable in Self::NAMES.iter().copied().map(variable_of).filter(is_set) {
            tracing::warn!(
                %variable,
                "this program does not read it; give the builder `.settings(Settings::from_env()?)`"
            );
        }
    }

    fn apply_variable(&mut self, variable: &str, value: &OsStr) -> Result<(), String> {
        let lossy = value.to_string_lossy();
        let Some(name) = setting_of(variable).filter(|name| !is_foreign(name, &lossy)) else {
            return Ok(());
        };
        if counts_as_unset(variable, &lossy) {
            return Ok(());
        }
        if !Self::NAMES.contains(&name.as_str()) {
            return report_unknown(variable, &name);
        }
        let value = value.to_str().ok_or("the value is not UTF-8")?.trim();
        // `docker run --env-file` passes a value's quotes on. Where a setting can have them they stay,
        // since without them a key would no longer open what it has encrypted.
        let unquoted = unquote(value);
        if unquoted == value || self.apply(&name, value).is_err() {
            return self.apply(&name, unquoted);
        }
        tracing::warn!(%variable, "the quotes around its value count as a part of the value");
        Ok(())
    }
}

/// Whether a variable with this value says nothing. Compose passes one that is not set as empty.
pub fn counts_as_unset(variable: &str, value: &str) -> bool {
    let is_empty = unquote(value).chars().all(|c| c == ',' || c.is_whitespace());
    is_empty && setting_of(variable).is_none_or(|name| !ALLOW_LISTS.contains(&name.as_str()))
}

/// The name that a variable has as a setting, whether or not there is such a setting.
fn setting_of(variable: &str) -> Option<String> {
    variable.strip_prefix(PREFIX).map(str::to_lowercase)
}

fn variable_of(setting: &str) -> String {
    format!("{PREFIX}{}", setting.to_uppercase())
}

/// Whether it is known not to be a setting: one of the two that say where the settings and the tables
/// are, or one of those that Kubernetes sets for a service whose name starts with `thorn`.
fn is_foreign(name: &str, value: &str) -> bool {
    let is_protocol = |word: &str| ["tcp", "udp", "sctp"].contains(&word.to_lowercase().as_str());
    let is_address = value.split_once("://").is_some_and(|(scheme, _)| is_protocol(scheme));
    let words: Vec<_> = name.split('_').collect();
    matches!(name, "config" | "database_url")
        || words.windows(2).any(|pair| matches!(pair, ["service", "host" | "port"]))
        || (name.ends_with("port") && is_address)
        || words.windows(3).any(|three| three[0] == "port" && is_protocol(three[2]))
}

/// A variable that is meant for a setting is an error. Any other may be the application's own.
fn report_unknown(variable: &str, name: &str) -> Result<(), String> {
    if Declared::NAMES.contains(&name) {
        return Err("a variable cannot hold these; write them in thorn.toml".to_owned());
    }
    let settings = Settings::NAMES.iter().copied();
    let may_be_of_kubernetes =
        name.split('_').any(|word| ["service", "tcp", "udp"].contains(&word));
    let meant =
        settings.clone().filter(|setting| is_meant_for(name, setting) && !may_be_of_kubernetes);
    if let Some(setting) = meant.min_by_key(|setting| strsim::damerau_levenshtein(name, setting)) {
        return Err(format!("there is no such setting; did you mean {}?", variable_of(setting)));
    }
    let nearest = nearest(name, settings).map(variable_of);
    tracing::warn!(%variable, nearest, "there is no such setting, so it is not used");
    Ok(())
}

/// Whether `name` is `setting` with a slip in it, with its words in another order, or with more after it.
fn is_meant_for(name: &str, setting: &str) -> bool {
    let slips_allowed = if setting.len() < 10 { 1 } else { 2 };
    strsim::damerau_levenshtein(name, setting) <= slips_allowed
        || BTreeSet::from_iter(name.split('_')) == BTreeSet::from_iter(setting.split('_'))
        || (setting.contains('_') && name.starts_with(setting))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(variables: &[(&str, &str)]) -> Result<Settings> {
        let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
        Settings::default().with_variables(variables)
    }

    #[test]
    fn an_empty_variable_changes_no_setting_but_an_allow_list() {
        let defaults = format!("{:?}", read(&[]).unwrap());
        for name in Settings::NAMES.iter().filter(|name| !ALLOW_LISTS.contains(name)) {
            assert_eq!(format!("{:?}", read(&[(&variable_of(name), "")]).unwrap()), defaults);
        }
        assert_eq!(read(&[("THORN_ALLOW_PORTS", "")]).unwrap().allow_ports, [0; 0]);
    }

    #[test]
    fn a_misspelt_variable_is_refused() {
        let error = read(&[("THORN_ALLOW_NETWORK", "::1")]).unwrap_err();
        assert!(error.to_string().ends_with("did you mean THORN_ALLOW_NETWORKS?"));
        let error = read(&[("THORN_SMTP_USERNAME", "ada")]).unwrap_err();
        assert!(error.to_string().ends_with("did you mean THORN_SMTP_USER?"));
    }

    #[test]
    fn a_setting_with_a_url_for_its_port_is_not_taken_for_a_variable_of_kubernetes() {
        let injected = [
            ("THORN_PORT", "tcp://10.0.0.1:80"),
            ("THORN_PORT_80_TCP_ADDR", "x"),
            ("THORN_API_SERVICE_HOST", "x"),
            ("THORN_SERVICE_PORT", "80"),
            ("THORN_SERVICE_PORT_HTTP", "80"),
            ("THORN_SMTP_PORT", "udp://10.0.0.1:25"),
            ("THORN_PORT_53_SCTP_PORT", "53"),
            ("THORN_SERVICE_NAME", "jobs"),
        ];
        assert!(read(&injected).is_ok());
        let mistaken = ("THORN_SMTP_PORT", "smtps://mail.example.com:465");
        assert!(read(&[mistaken]).is_err());
    }
}
