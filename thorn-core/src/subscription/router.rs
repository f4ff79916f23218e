//! Who receives what: an index of the subscriptions, kept in a worker's memory.
//!
//! It is filed by tenant, pattern, owner and subject, so that routing an event costs the same
//! however many subscriptions do not match.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::system_event::subscription_of;
use super::{EVERY_TENANT, StoredOptions, SubscriptionId, SubscriptionRow, TargetId};
use crate::clock::Micros;
use crate::event::pattern::PatternMap;
use crate::event::{EventFlags, StoredEvent};

/// Stands for "no owner" and "any subject". Real ones are never empty.
const NONE: &str = "";

/// Subscription ids by owner, then by subject.
type ByOwner = HashMap<String, HashMap<String, Vec<SubscriptionId>>>;

struct Entry {
    uuid: uuid::Uuid,
    tenant: String,
    patterns: String,
    owner: String,
    subject: String,
    filter: BTreeMap<String, Value>,
    lifetime: std::ops::Range<Micros>,
    ordered: bool,
    targets: Vec<TargetId>,
}

/// One delivery to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct RouteMatch {
    pub target: TargetId,
    pub ordered: bool,
}

/// The index. The store brings it up to date before each fan-out.
#[derive(Default)]
pub struct Router {
    /// The last change to the subscriptions that it has seen.
    pub revision: i64,
    entries: HashMap<SubscriptionId, Entry>,
    tenants: HashMap<String, PatternMap<ByOwner>>,
    filtering: usize,
}

impl Router {
    /// Takes in a subscription that is new, changed or deleted.
    pub fn update(&mut self, row: &SubscriptionRow) {
        self.remove(row.id);
        if row.deleted {
            return;
        }
        // With unreadable options its deliveries are made, and fail with that reason.
        let options = StoredOptions::load(row).unwrap_or_default();
        let since = if row.tenant == EVERY_TENANT { Micros::MIN } else { row.created_at };
        let entry = Entry {
            uuid: row.uuid,
            tenant: row.tenant.clone(),
            patterns: row.pattern.clone(),
            owner: row.owner.clone().unwrap_or_default(),
            subject: options.subject.unwrap_or_default(),
            filter: options.filter,
            lifetime: since..row.expires_at.unwrap_or(Micros::MAX),
            ordered: !options.unordered,
            // A disabled one gets nothing, but can still be ended with its subject.
            targets: row.targets.iter().filter(|_| row.enabled).map(|target| target.id).collect(),
        };
        self.edit_lists(&entry, |ids| ids.push(row.id));
        self.filtering += usize::from(!entry.filter.is_empty());
        self.entries.insert(row.id, entry);
    }

    fn remove(&mut self, id: SubscriptionId) {
        if let Some(entry) = self.entries.remove(&id) {
            self.edit_lists(&entry, |ids| ids.retain(|other| *other != id));
            self.filtering -= usize::from(!entry.filter.is_empty());
        }
    }

    fn edit_lists(&mut self, entry: &Entry, edit: impl Fn(&mut Vec<SubscriptionId>)) {
        let patterns = self.tenants.entry(entry.tenant.clone()).or_default();
        for pattern in entry.patterns.split(' ') {
            let subjects = patterns.entry(pattern).entry(entry.owner.clone()).or_default();
            let ids = subjects.entry(entry.subject.clone()).or_default();
            edit(ids);
            if ids.is_empty() {
                subjects.remove(&entry.subject);
            }
        }
    }

    /// Whether any subscription filters on payload fields.
    pub fn needs_payloads(&self) -> bool {
        self.filtering > 0
    }

    /// The deliveries that `event` calls for.
    pub fn route(&self, event: &StoredEvent) -> Vec<RouteMatch> {
        if event.flags.contains(EventFlags::DIRECT) {
            let wanted = subscription_of(event);
            let named = self
                .entries
                .values()
                .filter(|entry| Some(entry.uuid) == wanted && entry.tenant == event.tenant);
            return named
                .flat_map(|entry| &entry.targets)
                .map(|&target| RouteMatch { target, ordered: false })
                .collect();
        }
        let payload =
            LazyCell::new(|| serde_json::from_slice(&event.payload).unwrap_or(Value::Null));
        let mut matches = Vec::new();
        let mut take = |subjects: &HashMap<String, Vec<SubscriptionId>>| {
            let lists = [Some(NONE), event.subject.as_deref()]
                .into_iter()
                .flatten()
                .filter_map(|s| subjects.get(s));
            for entry in lists.flatten().filter_map(|id| self.entries.get(id)) {
                let has = |(path, wanted): (&String, &Value)| field(&payload, path) == Some(wanted);
                if entry.lifetime.contains(&event.created_at) && entry.filter.iter().all(has) {
                    let ordered = entry.ordered;
                    matches
                        .extend(entry.targets.iter().map(|&target| RouteMatch { target, ordered }));
                }
            }
        };
        for patterns in
            [&event.tenant, EVERY_TENANT].into_iter().filter_map(|t| self.tenants.get(t))
        {
            patterns.matching(&event.name, &mut |owners: &ByOwner| {
                if event.flags.contains(EventFlags::PUBLIC) {
                    owners.values().for_each(&mut take);
                } else {
                    let entitled = [Some(NONE), event.sender.as_deref()].into_iter().flatten();
                    entitled.filter_map(|owner| owners.get(owner)).for_each(&mut take);
                }
            });
        }
        matches.sort_unstable();
        matches.dedup();
        matches
    }

    /// Drops the subscriptions to exactly the subject of `event`, and returns their ids.
    pub fn close_subject(&mut self, event: &StoredEvent) -> Vec<SubscriptionId> {
        let closes = |entry: &Entry| {
            entry.tenant == event.tenant
                && event.subject.as_ref() == Some(&entry.subject)
                && entry.lifetime.contains(&event.created_at)
        };
        let ids: Vec<SubscriptionId> =
            self.entries.iter().filter(|(_, entry)| closes(entry)).map(|(id, _)| *id).collect();
        ids.iter().for_each(|id| self.remove(*id));
        ids
    }
}

fn field<'a>(payload: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(payload, |value, key| match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        other => other.get(key),
    })
}
