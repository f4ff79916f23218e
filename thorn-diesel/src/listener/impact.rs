//! What a listener is told.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use serde_json::{Map, Value};
use thorn_core::Context;

use crate::connection::AnyModel;
use crate::model::{Resource, WebhookModel};
use crate::write::{Action, AnyChange};

/// What a listener is told: the rows of one table that one transaction changed by one action, or
/// that one read returned.
#[derive(Debug)]
#[non_exhaustive]
pub struct Impact<M = AnyRecord> {
    /// When the listeners were called.
    pub timestamp: SystemTime,
    /// What was done.
    pub action: Action,
    /// The name of the model's table.
    pub resource_name: &'static str,
    /// The primary key of the first record, as text.
    pub record_id: Option<String>,
    /// The request's URI.
    pub uri: Option<String>,
    /// The user who made the request.
    pub user_id: Option<String>,
    /// The parameters of the request's route.
    pub params: BTreeMap<String, String>,
    /// The whole context of the request.
    pub context: Context,
    /// The rows, in the order in which they were written. A row that was written twice is there twice.
    pub impacted_records: Vec<ImpactedRecord<M>>,
}

/// One row before and after.
#[derive(Debug)]
#[non_exhaustive]
pub struct ImpactedRecord<M = AnyRecord> {
    /// The row before an update or a delete.
    pub old: Option<Arc<M>>,
    /// The row after a create or an update, or as it was read.
    pub new: Option<Arc<M>>,
}

/// A row of any model, as a listener for every model gets it.
pub struct AnyRecord {
    resource: &'static dyn Resource,
    row: AnyModel,
}

impl AnyRecord {
    /// Its primary key as text, with commas between the parts of a composite one.
    pub fn id(&self) -> Option<String> {
        self.resource.record_id(&*self.row)
    }

    /// Its fields by name: as JSON if they are `Serialize`, else as `Display` or `Debug` text, else
    /// left out.
    pub fn fields(&self) -> Map<String, Value> {
        self.resource.fields(&*self.row)
    }

    /// The row, if it is an `M`.
    pub fn downcast_ref<M: WebhookModel>(&self) -> Option<&M> {
        self.row.downcast_ref()
    }
}

impl fmt::Debug for AnyRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyRecord")
            .field("resource", &self.resource.name())
            .field("id", &self.id())
            .finish_non_exhaustive()
    }
}

/// A model, or [`AnyRecord`].
pub trait Record: Send + Sync + 'static {
    fn from_any(resource: &'static dyn Resource, row: AnyModel) -> Option<Arc<Self>>;
}

impl<M: WebhookModel> Record for M {
    fn from_any(_: &'static dyn Resource, row: AnyModel) -> Option<Arc<M>> {
        row.downcast().ok()
    }
}

impl Record for AnyRecord {
    fn from_any(resource: &'static dyn Resource, row: AnyModel) -> Option<Arc<Self>> {
        Some(Arc::new(Self { resource, row }))
    }
}

/// The changes of one statement that a listener wants.
pub(crate) struct ModelChanges {
    pub resource: &'static dyn Resource,
    pub changes: Vec<AnyChange>,
    pub context: Arc<Context>,
    pub audience: Audience,
}

/// Which listeners hear of some changes. Where both a hooked statement and the triggers report a write,
/// each listener is in the audience of one of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    All,
    /// Those that do not take captured writes.
    OfHookedWrites,
    /// Those that do.
    OfCapturedWrites,
}

/// An [`Impact`] whose records have no type yet.
pub(crate) struct ChangeGroup {
    pub resource: &'static dyn Resource,
    pub action: Action,
    pub changes: Vec<AnyChange>,
    pub context: Arc<Context>,
    pub audience: Audience,
    pub timestamp: SystemTime,
}

impl ChangeGroup {
    /// Whether it is for this model, action and context.
    pub fn is_of(&self, resource: &dyn Resource, action: Action, context: &Arc<Context>) -> bool {
        self.resource.model() == resource.model()
            && self.action == action
            && self.context == *context
    }

    pub fn record_ids(&self) -> impl Iterator<Item = String> {
        self.changes.iter().filter_map(|change| {
            self.resource.record_id(change.new.as_deref().or(change.old.as_deref())?)
        })
    }

    pub fn impact<M: Record>(&self) -> Impact<M> {
        let typed = |row: &Option<AnyModel>| M::from_any(self.resource, row.clone()?);
        Impact {
            timestamp: self.timestamp,
            action: self.action,
            resource_name: self.resource.name(),
            record_id: self.record_ids().next(),
            uri: self.context.uri.clone(),
            user_id: self.context.user.clone(),
            params: self.context.params.clone(),
            context: Context::clone(&self.context),
            impacted_records: self
                .changes
                .iter()
                .map(|change| ImpactedRecord { old: typed(&change.old), new: typed(&change.new) })
                .collect(),
        }
    }

    /// The payload as JSON, with the route's parameters beside its own fields.
    pub fn payload(&self, ids: &[String]) -> Map<String, Value> {
        let mut payload: Map<_, _> = self
            .context
            .params
            .iter()
            .map(|(name, value)| (name.clone(), value.as_str().into()))
            .collect();
        // Consumers of Kinto look for this. A route's parameter of that name stays.
        payload
            .entry(format!("{}_id", self.resource.name()))
            .or_insert(ids.first().cloned().into());
        let own = [
            ("timestamp", (thorn_core::internal::to_micros(self.timestamp) / 1000).into()),
            ("action", self.action.to_string().into()),
            ("resource_name", self.resource.name().into()),
            ("record_id", ids.first().cloned().into()),
            ("record_ids", ids.into()),
            ("uri", self.context.uri.clone().into()),
            ("user_id", self.context.user.clone().into()),
        ];
        payload.extend(own.map(|(name, value)| (name.to_owned(), value)));
        payload
    }
}
