//! Whose changes this process converts, while several releases of an application share a database.

use super::installed::{self, Installed};
use super::{Capture, ModelColumns};
use crate::error::Result;
use crate::model::Resource;
use crate::store::StoreConnection;

impl Capture {
    /// A captured model comes before a hooked one of the same name.
    pub(super) fn model(&self, resource: &str) -> Option<&'static dyn Resource> {
        self.models.iter().chain(&self.hooked_models).copied().find(|own| own.name() == resource)
    }

    pub(super) fn registered_resources(&self) -> Vec<&'static str> {
        self.models.iter().chain(&self.hooked_models).map(|model| model.name()).collect()
    }

    /// The captured models' names, and those of the hooked ones that take over the changes which were
    /// saved for another release. After a rollback nothing else would convert them.
    pub(super) async fn resources_to_convert(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<Vec<&'static str>> {
        let mut resources = Vec::from_iter(self.models.iter().map(|model| model.name()));
        if self.hooked_models.is_empty() {
            return Ok(resources);
        }
        let installed = installed::all(conn).await?;
        for model in &self.hooked_models {
            let namesakes = self.hooked_models.iter().filter(|other| other.name() == model.name());
            let found = installed.iter().find(|found| found.table.resource == model.name());
            let own = Installed::for_model(conn.session, *model);
            let takes_over =
                own.is_ok_and(|own| found.is_none_or(|found| own.can_stand_in_for(found)));
            if takes_over && namesakes.count() == 1 {
                resources.push(model.name());
            }
        }
        Ok(resources)
    }

    /// Whether this model reads a column that the table lacks, and the triggers are also for one that
    /// does not. The changes are then left to that release's workers, and not parked.
    pub(super) async fn is_for_another_release(
        &self,
        conn: &mut StoreConnection<'_>,
        resource: &str,
    ) -> Result<bool> {
        let own = self.model(resource).and_then(|own| Installed::for_model(conn.session, own).ok());
        let (Some(own), Some(found)) = (own, installed::find(conn, resource).await?) else {
            return Ok(false);
        };
        let columns = own.table.column_names(conn).await?;
        let fits = |reads: &ModelColumns| reads.missing_from(&columns).is_empty();
        let mut recent = found.table.others_read.iter().chain([&found.table.reads]);
        Ok(!fits(&own.table.reads) && found.events.is_some() && recent.any(fits))
    }
}

impl Installed {
    /// With fewer events it could be another application's model, and the rest would be lost.
    fn can_stand_in_for(&self, other: &Self) -> bool {
        let both = self.events.as_ref().zip(other.events.as_ref());
        self.table.name == other.table.name && both.is_some_and(|(own, all)| own.is_superset(all))
    }
}
