//! Installing triggers, and noticing when a table has drifted from them.

use thorn_core::internal::RegistryKind;
use thorn_core::{Clock, Error as ThornError};

use super::{ChangeDecoder, triggers};
use crate::connection::Session;
use crate::error::Result;
use crate::model::Resource;
use crate::store::{Migration, atomically, registry};

pub(super) fn decoder(
    session: &mut dyn Session,
    model: &dyn Resource,
) -> Result<&'static dyn ChangeDecoder> {
    triggers(session, model.name())?;
    let unfit = || {
        ThornError::invalid(
            "model",
            format!("a field of the model of {} has a type that this database lacks", model.name()),
        )
    };
    Ok(model
        .decoders()
        .unwrap_or_default()
        .iter()
        .copied()
        .find(|decoder| decoder.fits(session))
        .ok_or_else(unfit)?)
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The SQL that installs the triggers of `models`, and that removes them.
pub(crate) async fn script(
    session: &mut dyn Session,
    models: &[&'static dyn Resource],
) -> Result<Migration> {
    let (mut up, mut down) = (String::new(), String::new());
    for model in models {
        let (name, table) = (model.name(), decoder(session, *model)?.table()?);
        let (triggers, kind) = (triggers(session, name)?, RegistryKind::Trigger.as_str());
        let forget = format!(
            "DELETE FROM thorn_registry WHERE kind = '{kind}' AND name = {};\n",
            quote(name)
        );
        up += &triggers.script(session, name, table).await?;
        up += &forget;
        up += &format!(
            "INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ('{kind}', {}, {}, 0);\n",
            quote(name),
            quote(table)
        );
        down += &triggers.removal(name, table);
        down += &forget;
    }
    Ok(Migration { up, down })
}

/// Leaves the tables alone whose triggers are current, since installing locks a table.
pub(crate) async fn install(
    session: &mut dyn Session,
    models: &[&'static dyn Resource],
    clock: &Clock,
) -> Result<()> {
    atomically(session, async |session| {
        crate::store::MetaLock::lock(session, clock).await?;
        for model in models {
            let table = decoder(session, *model)?.table()?;
            if !triggers(session, model.name())?.are_current(session, model.name(), table).await? {
                let up = script(session, &[*model]).await?.up;
                session.batch(&up).await?;
            }
        }
        Ok(())
    })
    .await
}

/// Checks the tables of `models`, and all others whose triggers were ever installed.
pub(crate) async fn faults(
    session: &mut dyn Session,
    models: &[&'static dyn Resource],
    clock: &Clock,
) -> Result<Vec<String>> {
    let installed = registry::list(session, RegistryKind::Trigger, None, clock).await?;
    let mut tables: std::collections::BTreeMap<_, _> =
        installed.into_iter().map(|entry| (entry.name, entry.detail)).collect();
    for model in models {
        tables.insert(model.name().to_owned(), decoder(session, *model)?.table()?.to_owned());
    }
    let mut faults = Vec::new();
    for (name, table) in &tables {
        if !triggers(session, name)?.are_current(session, name, table).await? {
            faults.push(format!(
                "the triggers of {name} are missing or no longer fit the table; call \
                 `thorn.install_triggers()`"
            ));
        }
    }
    if let Some(first) = super::parked(session, 1).await?.pop() {
        let fix = "mend the cause and call `thorn.retry_parked_changes()`, or discard it";
        faults.push(format!(
            "change {} of {} is parked ({}); {fix}",
            first.id, first.resource, first.error
        ));
    }
    Ok(faults)
}
