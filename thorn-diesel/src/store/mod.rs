//! Thorn's tables: the one implementation of `Store`, for every database.
//!
//! Two locks keep workers apart, and are always taken in this order:
//! 1. The row of `thorn_meta`, by whoever fans out or changes a subscription.
//! 2. The rows of `thorn_targets`, in order of id, by whoever changes their pending deliveries.

mod claim;
mod claim_new;
mod database;
mod events;
mod fan_out;
mod log;
mod maintenance;
mod migrate;
mod notify;
mod pool;
mod record;
pub(crate) mod registry;
mod relay;
mod replay;
mod statistics;
mod subscriptions;
mod targets;

use std::sync::{Arc, Mutex};

use thorn_core::internal::*;
use thorn_core::{Attempt, Clock, Delivery, DeliveryQuery, SubscriptionQuery};
use uuid::Uuid;

pub(crate) use self::database::{Database, Opening};
pub(crate) use self::events::{append, append_dated, explain};
pub use self::migrate::Migration;
use self::pool::Pool;
pub(crate) use self::subscriptions::MetaLock;
use crate::capture;
use crate::connection::Session;
use crate::error::Result;
use crate::sql::Sql;
use crate::thorn::CaptureSetup;

// The states of a delivery. One that waits has an earlier delivery of its series before it.
const READY: i64 = 0;
const WAITING: i64 = 1;
const DELIVERED: i64 = 2;
const FAILED: i64 = 3;

/// The database's time, with a test's offset.
pub(crate) fn now(session: &dyn Session, clock: &Clock) -> Sql<'static> {
    session.dialect().now().push(" + ?").bind(clock.offset())
}

async fn read_now(session: &mut dyn Session, clock: &Clock) -> Result<Micros> {
    Ok(Sql::new("SELECT ").append(now(session, clock)).int(session).await?.unwrap_or_default())
}

/// How many of `sizes` it takes to use up `room`. The first always fits.
pub(crate) fn how_many_fit(sizes: impl Iterator<Item = i64>, room: i64) -> usize {
    sizes.scan(0, |used, size| (std::mem::replace(used, *used + size) < room).then_some(())).count()
}

/// Runs `work` in a transaction.
pub(crate) async fn atomically<T>(
    session: &mut dyn Session,
    work: impl AsyncFnOnce(&mut dyn Session) -> Result<T>,
) -> Result<T> {
    session.begin(session.dialect().begin_store()).await?;
    match work(session).await {
        Ok(value) => Ok(session.commit().await.map(|()| value)?),
        Err(error) => {
            // If this fails too, the pool finds the connection broken.
            let _ = session.rollback().await;
            Err(error)
        }
    }
}

pub(crate) struct SqlStore {
    writers: Pool,
    readers: Pool,
    notifier: notify::Notifier,
    database: Arc<Database>,
    setup: Arc<CaptureSetup>,
}

impl SqlStore {
    pub fn new(database: Database, setup: Arc<CaptureSetup>) -> Self {
        let database = Arc::new(database);
        Self {
            writers: Pool::new(database.clone(), database.writers),
            readers: Pool::new(database.clone(), 2),
            notifier: notify::Notifier::new(database.clone()),
            database,
            setup,
        }
    }

    /// The store as each of its clients sees it.
    pub fn clients(self: &Arc<Self>) -> Stores {
        Stores {
            schema: self.clone(),
            outbox: self.clone(),
            relay: self.clone(),
            queue: self.clone(),
            subscriptions: self.clone(),
            log: self.clone(),
            registry: self.clone(),
        }
    }

    /// Fails if the database cannot be reached, or was written by a newer release.
    pub fn is_migrated(&self) -> StoreFuture<bool> {
        self.writers.call(async |session| {
            Ok(migrate::format(session).await? == session.dialect().migrations().len())
        })
    }

    /// Runs a job that writes, for a caller who will not try again.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut dyn Session, &CaptureSetup) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let setup = self.setup.clone();
        self.writers.call(async move |session| job(session, &setup).await)
    }

    /// Runs a job for a worker, which will.
    fn work<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut dyn Session, &CaptureSetup) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let setup = self.setup.clone();
        self.writers.work(async move |session| job(session, &setup).await)
    }

    /// Runs a job that only reads, and so need not wait for the worker's.
    fn read<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut dyn Session, &CaptureSetup) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let setup = self.setup.clone();
        self.readers.call(async move |session| job(session, &setup).await)
    }
}

impl Schema for SqlStore {
    fn check(&self) -> StoreFuture<()> {
        self.writers.call(migrate::check)
    }

    fn capture_faults(&self) -> StoreFuture<Vec<String>> {
        self.call(async |session, setup| {
            capture::faults(session, &setup.captured, &setup.clock).await
        })
    }

    fn migrate(&self) -> StoreFuture<()> {
        self.writers.call(migrate::migrate)
    }
}

impl OutboxStore for SqlStore {
    fn append(
        &self,
        events: Box<dyn Iterator<Item = Result<NewEvent, thorn_core::Error>> + Send>,
    ) -> StoreFuture<u64> {
        self.call(async move |session, setup| {
            events::append_all(session, events, &setup.clock).await
        })
    }

    fn notify(&self) {
        self.notifier.announce();
    }

    fn listen(&self, wake: OnNotification) {
        notify::watch(self.database.clone(), wake);
    }
}

impl RelayStore for SqlStore {
    fn oldest_events(&self, relay: Uuid, lease: Micros) -> StoreFuture<Option<Vec<StoredEvent>>> {
        self.work(async move |session, setup| {
            loop {
                let captured = capture::process(session, setup).await?;
                let events = relay::outbox(session, relay, lease, &setup.clock).await?;
                if !captured || events.as_ref().is_none_or(|events| !events.is_empty()) {
                    return Ok(events);
                }
            }
        })
    }

    fn delete_relayed(&self, events: Vec<(EventId, Uuid)>) -> StoreFuture<()> {
        self.work(async move |session, _| relay::forget(session, &events).await)
    }
}

impl WorkQueue for SqlStore {
    fn fan_out(
        &self,
        router: Arc<Mutex<Router>>,
        request: FanOutRequest,
    ) -> StoreFuture<FanOutResult> {
        self.work(async move |session, setup| {
            let captured = capture::process(session, setup).await?;
            let done = fan_out::fan_out(session, &router, &request, &setup.clock).await?;
            Ok(FanOutResult { more: done.more || captured, ..done })
        })
    }

    fn claim(&self, request: ClaimRequest) -> StoreFuture<ClaimResult> {
        self.work(async move |session, setup| claim::claim(session, &request, &setup.clock).await)
    }

    fn renew(&self, leases: Vec<Lease>, length: Micros) -> StoreFuture<()> {
        self.work(async move |session, setup| {
            claim::renew(session, &leases, length, &setup.clock).await
        })
    }

    fn record(&self, outcomes: Arc<Vec<Outcome>>, rules: BreakerOptions) -> StoreFuture<usize> {
        self.work(async move |session, setup| {
            record::record(session, &outcomes, rules, &setup.clock).await
        })
    }

    fn maintain(
        &self,
        retention: Micros,
        from: MaintenanceCursor,
    ) -> StoreFuture<MaintenanceCursor> {
        self.work(async move |session, setup| {
            maintenance::maintenance(session, retention, from, &setup.clock).await
        })
    }
}

impl SubscriptionStore for SqlStore {
    fn save(
        &self,
        lookup: SubscriptionLookup,
        change: SubscriptionEdit,
    ) -> StoreFuture<SubscriptionRow> {
        self.call(async move |session, setup| {
            subscriptions::change(session, lookup, change, &setup.clock).await
        })
    }

    fn list(&self, query: SubscriptionQuery) -> StoreFuture<Vec<SubscriptionRow>> {
        self.read(async move |session, _| subscriptions::list(session, &query).await)
    }

    fn handlers(&self) -> StoreFuture<Vec<SubscriptionRow>> {
        self.read(async |session, _| {
            subscriptions::load(session, Sql::new("deleted = 0 AND tenant = ?").bind(EVERY_TENANT))
                .await
        })
    }
}

impl DeliveryLog for SqlStore {
    fn deliveries(&self, query: DeliveryQuery) -> StoreFuture<Vec<Delivery>> {
        self.read(async move |session, _| log::deliveries(session, &query).await)
    }

    fn attempts(&self, delivery: Uuid) -> StoreFuture<Vec<Attempt>> {
        self.read(async move |session, _| log::attempts(session, delivery).await)
    }

    fn event(&self, id: Uuid) -> StoreFuture<Option<StoredEvent>> {
        self.read(async move |session, _| events::find(session, id).await)
    }

    fn replay(&self, which: ReplayRequest) -> StoreFuture<u64> {
        self.call(async move |session, setup| replay::replay(session, which, &setup.clock).await)
    }

    fn backlog(&self, audience: StatisticsScope) -> StoreFuture<Backlog> {
        self.read(async move |session, setup| {
            statistics::backlog(session, &audience, &setup.clock).await
        })
    }

    fn timeline(
        &self,
        audience: StatisticsScope,
        step: Micros,
        count: i64,
    ) -> StoreFuture<Vec<Period>> {
        self.read(async move |session, setup| {
            statistics::timeline(session, &audience, step, count, &setup.clock).await
        })
    }
}

impl Registry for SqlStore {
    fn register(&self, kind: RegistryKind, entries: Vec<(String, String)>) -> StoreFuture<()> {
        self.call(async move |session, setup| {
            registry::put(session, kind, &entries, &setup.clock).await
        })
    }

    fn registered(
        &self,
        kind: RegistryKind,
        name: Option<String>,
    ) -> StoreFuture<Vec<RegistryEntry>> {
        self.read(async move |session, setup| {
            registry::list(session, kind, name, &setup.clock).await
        })
    }

    fn unregister(&self, kind: RegistryKind, name: String) -> StoreFuture<bool> {
        self.call(async move |session, _| registry::remove(session, kind, &name).await)
    }
}
