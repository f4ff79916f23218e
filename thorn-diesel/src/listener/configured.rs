//! Listeners that `thorn.toml` switches on by name.

use serde_json::{Map, Value};
use thorn_core::internal::{EngineConfig, ListenerEntry, nearest};
use thorn_core::{BoxError, Error as ThornError};

use super::Listener;

/// Makes a listener from its `[listeners.NAME]` table in `thorn.toml`. A closure can be one.
pub trait ListenerFactory: Send + Sync + 'static {
    /// Makes the listener from the keys of its table.
    ///
    /// `options` lacks `use`, `resources` and `actions`, which Thorn applies itself.
    ///
    /// # Errors
    ///
    /// Return an error for options that cannot work. [`connect`](crate::Builder::connect) then
    /// fails with [`ThornError::Setting`].
    fn build(&self, options: &Map<String, Value>) -> Result<Listener, BoxError>;
}

impl<F: Fn(&Map<String, Value>) -> Result<Listener, BoxError> + Send + Sync + 'static>
    ListenerFactory for F
{
    fn build(&self, options: &Map<String, Value>) -> Result<Listener, BoxError> {
        self(options)
    }
}

type Factories = [(String, Box<dyn ListenerFactory>)];

/// Builds the listeners that the settings name, and adds the handlers that they need to `config`.
pub(crate) fn configure(
    factories: &Factories,
    config: &mut EngineConfig,
) -> Result<Vec<Listener>, ThornError> {
    let mut listeners = Vec::new();
    for entry in config.settings.listeners().to_vec() {
        listeners.extend(
            build(&entry, factories, config).map_err(|reason| {
                ThornError::setting(format!("listeners.{}", entry.name), reason)
            })?,
        );
    }
    Ok(listeners)
}

fn build(
    entry: &ListenerEntry,
    factories: &Factories,
    config: &mut EngineConfig,
) -> Result<Option<Listener>, BoxError> {
    let name = entry.r#use.as_ref().unwrap_or(&entry.name);
    let mut listener = match factories.iter().find(|(known, _)| known == name) {
        Some((_, factory)) => factory.build(&entry.options)?,
        #[cfg(feature = "redis")]
        None if name == "redis" => {
            super::redis::listener(entry, config.settings.extra_roots(), &mut config.handlers)?
        }
        None if config.standalone => return Ok(None),
        None if name == "redis" => {
            return Err("this build has no Redis client; turn on the `redis` feature".into());
        }
        None => {
            let hint =
                nearest(name, factories.iter().map(|(known, _)| known.as_str()).chain(["redis"]));
            let hint = hint
                .map_or("register it with `.listener_factory(..)`".to_owned(), |known| {
                    format!("did you mean {known:?}?")
                });
            return Err(format!("there is no listener {name:?}; {hint}").into());
        }
    };
    let actions = entry
        .actions
        .as_ref()
        .map(|names| names.iter().map(|name| name.parse()).collect())
        .transpose()?;
    narrow(&mut listener.selector.resources, entry.resources.clone());
    narrow(&mut listener.selector.actions, actions);
    listener.warn_of_doubts(&format!("listeners.{}", entry.name));
    Ok(Some(listener))
}

fn narrow<T: PartialEq>(own: &mut Option<Vec<T>>, configured: Option<Vec<T>>) {
    if let Some(mut configured) = configured {
        configured.retain(|item| own.as_ref().is_none_or(|own| own.contains(item)));
        *own = Some(configured);
    }
}
