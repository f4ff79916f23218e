//! Who receives what: an index of the subscriptions, kept in a worker's memory.
//!
//! It is filed by tenant, pattern, owner and subject, so that routing an event costs the same
//! however many subscriptions do not match. It has an entry for each [version](super::version).

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Range, RangeInclusive};

use serde_json::Value;

use super::filter_input::FilterInput;
use super::system_event::subscription_of;
use super::{
    EVERY_TENANT, InternalTypes, StoredOptions, SubscriptionId, SubscriptionRow,
    SubscriptionVersion, TargetId, VersionId,
};
use crate::clock::Micros;
use crate::event::pattern::PatternMap;
use crate::event::{EventFlags, StoredEvent};

/// The key for "no owner" and "any subject". Real owners and subjects are never empty.
const UNSET: &str = "";

type BySubject = HashMap<String, Vec<VersionId>>;
type ByOwner = HashMap<String, BySubject>;

/// What routing needs to know of one version of a subscription.
struct Entry {
    id: VersionId,
    uuid: uuid::Uuid,
    tenant: String,
    /// With spaces between them.
    patterns: String,
    owner: String,
    subject: String,
    filter: BTreeMap<String, Value>,
    filter_falls_back: bool,
    /// It takes the events that go by one of these revisions.
    revisions: RangeInclusive<i64>,
    /// Of those, it takes the ones that were sent in this time.
    lifetime: Range<Micros>,
    generation: u64,
    ordered: bool,
    targets: Vec<TargetId>,
}

impl Entry {
    /// The targets are those that `row` has now, since a change of address applies at once.
    fn new(row: &SubscriptionRow, version: SubscriptionVersion) -> Self {
        // If the options are unreadable, deliveries are still made. Their attempts then fail with
        // that reason, which puts it in the log.
        let options: StoredOptions = serde_json::from_str(&version.options).unwrap_or_default();
        // A handler also takes the events that committed before it was stored.
        let is_handler = row.tenant == EVERY_TENANT;
        let first_revision = if is_handler { i64::MIN } else { version.id.first_revision };
        // Storage format 1 pinned no events, so only the time tells which came before a
        // subscription of its making.
        let is_of_format_1 = options.generation == 0 && !is_handler;
        let since = if is_of_format_1 { row.created_at } else { Micros::MIN };
        // A disabled subscription stays in the index with no targets, so that the end of its
        // subject still finds it.
        let is_enabled = |id: &TargetId| version.enabled && !version.disabled_targets.contains(id);
        Self {
            id: version.id,
            uuid: row.uuid,
            tenant: row.tenant.clone(),
            owner: row.owner.clone().unwrap_or_default(),
            subject: options.subject.unwrap_or_default(),
            filter: options.filter,
            filter_falls_back: options.filter_falls_back,
            revisions: first_revision..=version.last_revision,
            lifetime: since..version.expires_at.unwrap_or(Micros::MAX),
            generation: options.generation,
            ordered: !options.unordered,
            targets: row.targets.iter().map(|target| target.id).filter(is_enabled).collect(),
            patterns: version.pattern,
        }
    }

    fn is_alive_for(&self, event: &StoredEvent, revision: i64) -> bool {
        self.revisions.contains(&revision) && self.lifetime.contains(&event.created_at)
    }

    /// A model event's payload has its fields under `data`. A plain event's is the `data` that it was
    /// sent with, so people write the same paths for both.
    fn passes_filter(&self, event: &StoredEvent, payload: &FilterInput<'_>) -> bool {
        let falls_back = self.filter_falls_back && !event.flags.contains(EventFlags::MODEL);
        self.filter.iter().all(|(path, wanted)| {
            let shorter =
                || payload.has(path.strip_prefix("data.").filter(|_| falls_back)?, wanted);
            payload.has(path, wanted).or_else(shorter) == Some(true)
        })
    }

    fn matches(&self, ordered: bool) -> impl Iterator<Item = RouteMatch> {
        self.targets.iter().map(move |&target| RouteMatch { target, version: self.id, ordered })
    }
}

/// One delivery to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct RouteMatch {
    pub target: TargetId,
    pub version: VersionId,
    pub ordered: bool,
}

/// The index. The store brings it up to date before each fan-out.
#[derive(Default)]
pub struct Router {
    /// The revision of the subscriptions that it is up to date with. Each edit of one raises it.
    pub revision: i64,
    /// What tells that revision from another of the same number, after a restore of the database.
    pub token: Option<i64>,
    /// A change to these also takes a revision, but applies to all events at once.
    pub internal: InternalTypes,
    /// The versions of each subscription, oldest first.
    entries: HashMap<SubscriptionId, Vec<Entry>>,
    tenants: HashMap<String, PatternMap<ByOwner>>,
    by_uuid: HashMap<uuid::Uuid, SubscriptionId>,
    /// Each a tenant, a subject and a subscription of which some version is to that subject.
    by_subject: BTreeSet<(String, String, SubscriptionId)>,
    /// For each tenant, how many of its entries filter on payload fields.
    filtering: HashMap<String, usize>,
}

impl Router {
    /// One for the events that `row` would take if it had always been enabled, and as it is now.
    pub fn for_replay(mut row: SubscriptionRow) -> Self {
        row.enabled = true;
        row.created_at = Micros::MIN;
        row.targets.iter_mut().for_each(|target| target.disabled = None);
        let mut router = Self::default();
        router.update(&row, Vec::new());
        router
    }

    /// Takes in a subscription that is new, changed or deleted, with its `earlier` versions.
    pub fn update(&mut self, row: &SubscriptionRow, mut earlier: Vec<SubscriptionVersion>) {
        self.remove(row.id);
        if row.deleted {
            return;
        }
        earlier.sort_by_key(|version| version.id);
        let versions = earlier.into_iter().chain([row.current_version()]);
        let entries = Vec::from_iter(versions.map(|version| Entry::new(row, version)));
        for entry in &entries {
            self.edit_lists(entry, |ids| ids.push(entry.id));
            if entry.subject != UNSET {
                self.by_subject.insert((entry.tenant.clone(), entry.subject.clone(), row.id));
            }
            if !entry.filter.is_empty() {
                *self.filtering.entry(entry.tenant.clone()).or_default() += 1;
            }
        }
        self.by_uuid.insert(row.uuid, row.id);
        self.entries.insert(row.id, entries);
    }

    fn remove(&mut self, id: SubscriptionId) {
        for entry in self.entries.remove(&id).unwrap_or_default() {
            self.edit_lists(&entry, |ids| ids.retain(|other| *other != entry.id));
            self.by_uuid.remove(&entry.uuid);
            if !entry.filter.is_empty() {
                self.filtering.entry(entry.tenant.clone()).and_modify(|count| *count -= 1);
            }
            self.by_subject.remove(&(entry.tenant, entry.subject, id));
        }
    }

    fn versions_of(&self, id: SubscriptionId) -> &[Entry] {
        self.entries.get(&id).map_or(&[], Vec::as_slice)
    }

    fn entry(&self, id: VersionId) -> Option<&Entry> {
        let versions = self.versions_of(id.subscription);
        versions.get(versions.binary_search_by_key(&id, |entry| entry.id).ok()?)
    }

    /// Calls `edit` on each list of ids in which `entry` belongs: one for each of its patterns.
    fn edit_lists(&mut self, entry: &Entry, edit: impl Fn(&mut Vec<VersionId>)) {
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

    /// The deliveries that `event` calls for, by the subscriptions as they were at `revision`.
    pub fn route(&self, event: &StoredEvent, revision: i64) -> Vec<RouteMatch> {
        if event.flags.contains(EventFlags::DIRECT) {
            return self.route_direct(event, revision);
        }
        let payload = LazyCell::new(|| FilterInput::new(&event.payload));
        let mut matches = Vec::new();
        self.visit_candidates(event, |entry| {
            if entry.is_alive_for(event, revision)
                && self.may_send(event, entry)
                && (entry.filter.is_empty() || entry.passes_filter(event, &payload))
            {
                matches.extend(entry.matches(entry.ordered));
            }
        });
        // More than one of a subscription's patterns may match.
        matches.sort_unstable();
        matches.dedup();
        matches
    }

    fn may_send(&self, event: &StoredEvent, entry: &Entry) -> bool {
        !self.internal.withhold(&event.name, event.flags, entry.owner != UNSET)
    }

    /// The targets of the one subscription that the event's subject names, whatever its filters.
    fn route_direct(&self, event: &StoredEvent, revision: i64) -> Vec<RouteMatch> {
        let id = subscription_of(event).and_then(|uuid| self.by_uuid.get(&uuid));
        let versions = id.into_iter().flat_map(|id| self.versions_of(*id));
        let fits = |entry: &&Entry| {
            entry.tenant == event.tenant
                && entry.revisions.contains(&revision)
                && self.may_send(event, entry)
        };
        versions.filter(fits).flat_map(|entry| entry.matches(false)).collect()
    }

    /// Calls `visit` for each version whose tenant, pattern, owner and subject fit `event`.
    fn visit_candidates(&self, event: &StoredEvent, mut visit: impl FnMut(&Entry)) {
        let mut visit_owner = |subjects: &BySubject| {
            for ids in unset_and(subjects, event.subject.as_deref()) {
                ids.iter().filter_map(|id| self.entry(*id)).for_each(&mut visit);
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

    /// The versions that end with the subject of `event`: those to exactly that subject at
    /// `revision`, and their successors until someone subscribed again.
    pub fn ending_with_subject(&self, event: &StoredEvent, revision: i64) -> Vec<VersionId> {
        let Some(subject) = &event.subject else { return Vec::new() };
        let key = |id| (event.tenant.clone(), subject.clone(), SubscriptionId(id));
        let is_hit =
            |entry: &&Entry| entry.subject == *subject && entry.is_alive_for(event, revision);
        let mut ending = Vec::new();
        for (_, _, id) in self.by_subject.range(key(i64::MIN)..=key(i64::MAX)) {
            let versions = self.versions_of(*id);
            let Some(hit) = versions.iter().find(is_hit) else { continue };
            let follows = |entry: &&Entry| entry.id >= hit.id && entry.generation == hit.generation;
            ending.extend(versions.iter().filter(follows).map(|entry| entry.id));
        }
        ending
    }
}

/// What `map` has under [`UNSET`], which fits every event, and under `key`.
fn unset_and<'a, T>(map: &'a HashMap<String, T>, key: Option<&str>) -> impl Iterator<Item = &'a T> {
    map.get(UNSET).into_iter().chain(key.and_then(|key| map.get(key)))
}
