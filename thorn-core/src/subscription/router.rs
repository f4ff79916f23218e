//! Who receives what: an index of the subscriptions, kept in a worker's memory.
//!
//! It is filed by tenant, pattern, owner and subject, so that routing an event costs the same
//! however many subscriptions do not match.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::system_event::subscription_of;
use super::{EVERY_TENANT, StoredOptions, SubscriptionId, SubscriptionRow, TargetId};
use crate::clock::Micros;
use crate::event::pattern::PatternMap;
use crate::event::{EventFlags, StoredEvent};

/// The key for "no owner" and "any subject". Real owners and subjects are never empty.
const UNSET: &str = "";

type BySubject = HashMap<String, Vec<SubscriptionId>>;
type ByOwner = HashMap<String, BySubject>;

/// What routing needs to know of one subscription.
struct Entry {
    id: SubscriptionId,
    uuid: uuid::Uuid,
    tenant: String,
    /// With spaces between them.
    patterns: String,
    owner: String,
    subject: String,
    filter: BTreeMap<String, Value>,
    /// It takes the events that were sent in this time.
    lifetime: std::ops::Range<Micros>,
    ordered: bool,
    targets: Vec<TargetId>,
}

impl Entry {
    fn matches(&self, ordered: bool) -> impl Iterator<Item = RouteMatch> {
        self.targets.iter().map(move |&target| RouteMatch {
            target,
            subscription: self.id,
            ordered,
        })
    }
}

/// One delivery to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct RouteMatch {
    pub target: TargetId,
    pub subscription: SubscriptionId,
    pub ordered: bool,
}

/// The index. The store brings it up to date before each fan-out.
#[derive(Default)]
pub struct Router {
    /// The revision of the subscriptions that it is up to date with. Each edit of one raises it.
    pub revision: i64,
    entries: HashMap<SubscriptionId, Entry>,
    tenants: HashMap<String, PatternMap<ByOwner>>,
    by_uuid: HashMap<uuid::Uuid, SubscriptionId>,
    /// Each a tenant, a subject and a subscription to it.
    by_subject: BTreeSet<(String, String, SubscriptionId)>,
    /// For each tenant, how many of its subscriptions filter on payload fields.
    filtering: HashMap<String, usize>,
}

impl Router {
    /// Takes in a subscription that is new, changed or deleted.
    pub fn update(&mut self, row: &SubscriptionRow) {
        self.remove(row.id);
        if row.deleted {
            return;
        }
        // If the options are unreadable, deliveries are still made. Their attempts then fail with
        // that reason, which puts it in the log.
        let options = StoredOptions::load(row).unwrap_or_default();
        // A handler also takes the events that were sent before it was first stored.
        let since = if row.tenant == EVERY_TENANT { Micros::MIN } else { row.created_at };
        let entry = Entry {
            id: row.id,
            uuid: row.uuid,
            tenant: row.tenant.clone(),
            patterns: row.pattern.clone(),
            owner: row.owner.clone().unwrap_or_default(),
            subject: options.subject.unwrap_or_default(),
            filter: options.filter,
            lifetime: since..row.expires_at.unwrap_or(Micros::MAX),
            ordered: !options.unordered,
            // A disabled subscription stays in the index with no targets, so that the end of
            // its subject still finds it.
            targets: row.targets.iter().filter(|_| row.enabled).map(|target| target.id).collect(),
        };
        self.edit_lists(&entry, |ids| ids.push(row.id));
        self.by_uuid.insert(entry.uuid, row.id);
        if entry.subject != UNSET {
            self.by_subject.insert((entry.tenant.clone(), entry.subject.clone(), row.id));
        }
        if !entry.filter.is_empty() {
            *self.filtering.entry(entry.tenant.clone()).or_default() += 1;
        }
        self.entries.insert(row.id, entry);
    }

    fn remove(&mut self, id: SubscriptionId) {
        if let Some(entry) = self.entries.remove(&id) {
            self.edit_lists(&entry, |ids| ids.retain(|other| *other != id));
            self.by_uuid.remove(&entry.uuid);
            if !entry.filter.is_empty() {
                self.filtering.entry(entry.tenant.clone()).and_modify(|count| *count -= 1);
            }
            self.by_subject.remove(&(entry.tenant, entry.subject, id));
        }
    }

    /// Calls `edit` on each list of ids in which `entry` belongs: one for each of its patterns.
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

    /// Whether a subscription of one of `tenants` filters on payload fields.
    pub fn needs_payloads(&self, tenants: &[String]) -> bool {
        tenants.iter().any(|tenant| self.filtering.get(tenant).is_some_and(|count| *count > 0))
    }

    /// The deliveries that `event` calls for.
    pub fn route(&self, event: &StoredEvent) -> Vec<RouteMatch> {
        if event.flags.contains(EventFlags::DIRECT) {
            return self.route_direct(event);
        }
        let payload =
            LazyCell::new(|| serde_json::from_slice(&event.payload).unwrap_or(Value::Null));
        let mut matches = Vec::new();
        self.visit_candidates(event, |entry| {
            let holds = |(path, wanted): (&String, &Value)| field(&payload, path) == Some(wanted);
            if entry.lifetime.contains(&event.created_at) && entry.filter.iter().all(holds) {
                matches.extend(entry.matches(entry.ordered));
            }
        });
        // A handler has several patterns, and more than one of them may match.
        matches.sort_unstable();
        matches.dedup();
        matches
    }

    /// The targets of the one subscription that the event's subject names, whatever its filters.
    fn route_direct(&self, event: &StoredEvent) -> Vec<RouteMatch> {
        let entry =
            subscription_of(event).and_then(|uuid| self.entries.get(self.by_uuid.get(&uuid)?));
        let entry = entry.filter(|entry| entry.tenant == event.tenant);
        entry.into_iter().flat_map(|entry| entry.matches(false)).collect()
    }

    /// Calls `visit` for each subscription whose tenant, pattern, owner and subject fit `event`.
    fn visit_candidates(&self, event: &StoredEvent, mut visit: impl FnMut(&Entry)) {
        let mut visit_owner = |subjects: &BySubject| {
            for ids in unset_and(subjects, event.subject.as_deref()) {
                ids.iter().filter_map(|id| self.entries.get(id)).for_each(&mut visit);
            }
        };
        for tenant in [&event.tenant, EVERY_TENANT] {
            let Some(patterns) = self.tenants.get(tenant) else { continue };
            patterns.matching(&event.name, &mut |owners: &ByOwner| {
                if event.flags.contains(EventFlags::PUBLIC) {
                    owners.values().for_each(&mut visit_owner);
                } else {
                    unset_and(owners, event.sender.as_deref()).for_each(&mut visit_owner);
                }
            });
        }
    }

    /// The subscriptions to exactly the subject of `event`.
    pub fn subscriptions_to_subject(&self, event: &StoredEvent) -> Vec<SubscriptionId> {
        let Some(subject) = &event.subject else { return Vec::new() };
        let key = |id| (event.tenant.clone(), subject.clone(), SubscriptionId(id));
        let ids = self.by_subject.range(key(i64::MIN)..=key(i64::MAX)).map(|(_, _, id)| *id);
        let is_alive = |entry: &Entry| entry.lifetime.contains(&event.created_at);
        ids.filter(|id| self.entries.get(id).is_some_and(is_alive)).collect()
    }
}

/// What `map` has under [`UNSET`], which fits every event, and under `key`.
fn unset_and<'a, T>(map: &'a HashMap<String, T>, key: Option<&str>) -> impl Iterator<Item = &'a T> {
    map.get(UNSET).into_iter().chain(key.and_then(|key| map.get(key)))
}

/// The value at a dotted path, in which a number indexes an array.
fn field<'a>(payload: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(payload, |value, key| match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        other => other.get(key),
    })
}
