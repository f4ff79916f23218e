//! The traits of `thorn_core`'s store. Each call is passed to a pool, and on to the file that does it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use thorn_core::internal::*;
use thorn_core::{Attempt, Clock, Delivery, DeliveryQuery, SubscriptionQuery};
use uuid::Uuid;

use super::batches::Batches;
use super::notify::{self, Notifier};
use super::pool::Pool;
use super::pooled_connection::{Checkout, Connector};
use super::threads::WaitOnDrop;
use super::{
    Conversion, Database, StoreConnection, cancel, claim, conversion, erase, event_types, events,
    fan_out, id_sequences, inbox, log, maintenance, migrate, old_snapshot, pin_backlog, record,
    registry, relay, repeats, replay, save_subscription, statistics, subscriptions, survey, tokens,
};
use crate::error::Result;

// The most connections of each pool.
const WRITERS: usize = 4;
const READERS: usize = 2;
const WORKERS: usize = 5;
const BACKGROUND: usize = 2;
const WITHOUT_DEADLINE: usize = 2;

/// What the store needs of trigger capture, which knows the users' models.
pub(crate) trait ChangeProcessor: Send + Sync {
    /// Whether this process has any model whose changes it could convert.
    fn has_models(&self) -> bool;

    /// Makes the events of the oldest saved changes, and stores nothing.
    fn convert<'c>(
        &'c self,
        conn: &'c mut StoreConnection<'_>,
    ) -> LocalBoxFuture<'c, Result<Vec<Conversion>>>;

    /// What is wrong with capture, each fault with its fix.
    fn faults<'c>(
        &'c self,
        conn: &'c mut StoreConnection<'_>,
    ) -> LocalBoxFuture<'c, Result<Vec<String>>>;
}

/// Thorn's tables in one database, with connections of its own.
///
/// Each kind of caller has a pool, so that one which is slow or stuck holds no other up.
pub(crate) struct SqlStore {
    writers: Arc<Pool>,
    readers: Arc<Pool>,
    /// For the calls that every delivery takes. Where only one connection can write, this and the
    /// next are `writers`, whose queue gives the turns more fairly than the database would.
    workers: Arc<Pool>,
    /// For the other calls of workers and relays, whose statements are planned for each set of values.
    background: Arc<Pool>,
    /// For the code and the tables of the user, which may be slow or locked.
    converter: Pool,
    without_deadline: Pool,
    notifier: Notifier,
    connector: Connector,
    capture: Arc<dyn ChangeProcessor>,
    /// It is the last field, so that it is dropped after the pools.
    _threads: WaitOnDrop,
}

impl SqlStore {
    /// With no `database`, every call fails. `timeout` is the deadline of each, and `prepares` lets
    /// the workers keep statements prepared.
    pub fn new(
        database: Option<Database>,
        timeout: Duration,
        prepares: bool,
        clock: Clock,
        capture: Arc<dyn ChangeProcessor>,
    ) -> Self {
        let has_one_writer = database.as_ref().is_some_and(|database| database.has_one_writer);
        let connector = Connector {
            database: database.map(Arc::new),
            clock,
            timeout: Some(timeout),
            prepares: false,
            abandoned: Arc::default(),
            threads: Arc::default(),
        };
        let pool = |size| Pool::new(connector.clone(), size);
        let writers = Arc::new(pool(if has_one_writer { 1 } else { WRITERS }));
        let unless_one_writer =
            |pool| if has_one_writer { writers.clone() } else { Arc::new(pool) };
        Self {
            workers: unless_one_writer(Pool::new(
                Connector { prepares, ..connector.clone() },
                WORKERS,
            )),
            background: unless_one_writer(pool(BACKGROUND)),
            writers,
            readers: Arc::new(pool(READERS)),
            // What the user's code does must not use up the other pools' limit on stuck threads.
            converter: Pool::new(Connector { abandoned: Arc::default(), ..connector.clone() }, 1),
            without_deadline: Pool::new(
                Connector { timeout: None, ..connector.clone() },
                WITHOUT_DEADLINE,
            ),
            notifier: Notifier::new(connector.clone()),
            _threads: WaitOnDrop(connector.threads.clone()),
            connector,
            capture,
        }
    }

    /// The store as each of its clients sees it.
    pub fn clients(self: &Arc<Self>) -> Stores {
        Stores {
            schema: self.clone(),
            outbox: self.clone(),
            changes: self.clone(),
            relay: self.clone(),
            work_queue: self.clone(),
            subscriptions: self.clone(),
            log: self.clone(),
            catalog: self.clone(),
            registry: self.clone(),
            tokens: self.clone(),
        }
    }

    /// Fails if the database cannot be reached, or was written by a newer release.
    pub fn is_migrated(&self) -> StoreFuture<bool> {
        self.write(migrate::is_current)
    }

    /// Runs a job that may write, for a caller who will not try again.
    pub fn write<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.writers.run(Checkout::Tested, job)
    }

    /// Runs a job on a delivery's way, for a worker, which tries again after a failure.
    fn work<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.workers.run(Checkout::Untested, job)
    }

    /// The same for any other job of a worker or a relay.
    fn work_in_background<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.background.run(Checkout::Untested, job)
    }

    /// Runs a job that may take any time, such as a migration.
    pub fn without_deadline<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.without_deadline.run(Checkout::Tested, job)
    }

    /// Runs a job of the application's as one transaction.
    fn transaction<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.write(async |conn| conn.transaction(job).await)
    }

    fn batches(&self) -> Batches {
        let database = self.connector.database.as_ref();
        Batches {
            readers: self.readers.clone(),
            writers: self.writers.clone(),
            has_one_writer: database.is_some_and(|database| database.has_one_writer),
        }
    }

    /// Runs a job that only reads.
    fn read<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.readers.run(Checkout::Tested, job)
    }

    /// Runs a job that may read many rows. If it is abandoned, the server ends it too.
    fn search<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.batches().read(job)
    }
}

impl Schema for SqlStore {
    fn migrate(&self) -> StoreFuture<()> {
        let connector = self.connector.clone();
        self.without_deadline(async move |conn| migrate::migrate(conn, connector.database()?).await)
    }

    fn check(&self) -> StoreFuture<()> {
        self.write(migrate::check)
    }

    fn old_snapshot(&self) -> StoreFuture<Option<String>> {
        self.read(old_snapshot::find)
    }

    fn sequence_faults(&self) -> StoreFuture<Vec<String>> {
        self.write(id_sequences::faults)
    }

    /// It takes a reader's connection, since the workers' may all wait for the lock that it frees.
    fn end_overdue_transactions(&self) -> StoreFuture<()> {
        let database = self.connector.database.as_ref();
        match database.and_then(|database| database.dialect.end_overdue_transactions()) {
            Some(statement) => {
                self.read(async move |conn| Ok(conn.session.batch(statement).await?))
            }
            None => Box::pin(async { Ok(()) }),
        }
    }

    fn capture_faults(&self) -> StoreFuture<Vec<String>> {
        let capture = self.capture.clone();
        self.write(async move |conn| capture.faults(conn).await)
    }
}

impl OutboxStore for SqlStore {
    fn append(&self, events: Vec<NewEvent>) -> StoreFuture<()> {
        self.write(async move |conn| {
            conn.transaction(async |conn| events::append(conn, &events).await).await
        })
    }

    fn import(
        &self,
        events: Box<dyn Iterator<Item = Result<NewEvent, thorn_core::Error>> + Send>,
    ) -> StoreFuture<u64> {
        self.without_deadline(async move |conn| events::import(conn, events).await)
    }

    fn receive(&self, events: Vec<NewEvent>) -> StoreFuture<Vec<(usize, String)>> {
        self.write(async move |conn| inbox::receive(conn, &events).await)
    }

    fn notify(&self) {
        self.notifier.notify();
    }

    fn listen(&self, sender: Arc<dyn WakeupSender>) {
        notify::listen(self.connector.clone(), sender);
    }
}

impl ChangeStore for SqlStore {
    fn is_capturing(&self) -> bool {
        self.capture.has_models()
    }

    fn convert_oldest(&self) -> StoreFuture<bool> {
        let capture = self.capture.clone();
        let converted =
            self.converter.run(Checkout::Untested, async move |conn| capture.convert(conn).await);
        let background = self.background.clone();
        Box::pin(async move {
            let converted = converted.await?;
            if converted.is_empty() {
                return Ok(false);
            }
            let stored = background.run(Checkout::Untested, async move |conn| {
                conversion::store(conn, &converted).await
            });
            stored.await.map(|()| true)
        })
    }
}

impl RelayStore for SqlStore {
    fn next_batch(
        &self,
        relay: Uuid,
        lease: Micros,
        last_tenant: Option<String>,
    ) -> StoreFuture<Option<RelayBatch>> {
        self.work_in_background(async move |conn| {
            relay::next_batch(conn, relay, lease, last_tenant.as_deref()).await
        })
    }

    fn delete_relayed(&self, events: Vec<(EventId, Uuid)>) -> StoreFuture<()> {
        self.work_in_background(async move |conn| relay::delete_relayed(conn, &events).await)
    }

    fn purge_keys(&self, retention: Micros) -> StoreFuture<bool> {
        self.work_in_background(async move |conn| repeats::purge(conn, retention).await)
    }
}

impl WorkQueue for SqlStore {
    fn fan_out(
        &self,
        memory: Arc<Mutex<FanOutMemory>>,
        reason: WakeReason,
    ) -> StoreFuture<FanOutResult> {
        self.work(async move |conn| fan_out::fan_out(conn, &memory, reason).await)
    }

    fn survey(&self, kinds: Arc<[String]>, after: Micros) -> StoreFuture<Survey> {
        self.work(async move |conn| survey::survey(conn, &kinds, after).await)
    }

    fn is_rate_limited(&self, kinds: Arc<[String]>) -> StoreFuture<bool> {
        self.work(async move |conn| survey::is_rate_limited(conn, &kinds).await)
    }

    fn claim(&self, request: Arc<ClaimRequest>) -> StoreFuture<ClaimResult> {
        self.work(async move |conn| claim::claim(conn, &request).await)
    }

    fn events(&self, ids: Vec<EventId>) -> StoreFuture<HashMap<EventId, LoadedEvent>> {
        self.work(async move |conn| events::for_attempts(conn, &ids).await)
    }

    fn renew(&self, leases: Vec<Lease>, length: Micros) -> StoreFuture<()> {
        self.work(async move |conn| claim::renew(conn, &leases, length).await)
    }

    fn record(
        &self,
        outcomes: Arc<Vec<Outcome>>,
        options: RecordOptions,
    ) -> StoreFuture<RecordResult> {
        self.work(async move |conn| record::record(conn, &outcomes, options).await)
    }

    fn maintain(
        &self,
        retention: Micros,
        from: MaintenanceCursor,
    ) -> StoreFuture<MaintenanceCursor> {
        self.work_in_background(async move |conn| {
            maintenance::maintain(conn, retention, from).await
        })
    }
}

impl SubscriptionStore for SqlStore {
    fn pin_backlog(&self, tenant: String) -> StoreFuture<()> {
        Box::pin(pin_backlog::in_several_calls(self.writers.clone(), tenant))
    }

    fn save(
        &self,
        lookup: SubscriptionLookup,
        edit: SubscriptionEdit,
    ) -> StoreFuture<SubscriptionRow> {
        self.write(async move |conn| save_subscription::edit(conn, lookup, edit).await)
    }

    fn list(&self, query: SubscriptionQuery) -> StoreFuture<Vec<SubscriptionRow>> {
        self.read(async move |conn| subscriptions::list(conn, &query).await)
    }

    fn handlers(&self) -> StoreFuture<Vec<SubscriptionRow>> {
        self.read(subscriptions::of_handlers)
    }
}

impl DeliveryLog for SqlStore {
    fn deliveries(&self, query: DeliveryQuery) -> StoreFuture<Vec<Delivery>> {
        self.search(async move |conn| log::deliveries(conn, &query).await)
    }

    fn attempts(&self, delivery: Uuid) -> StoreFuture<Vec<Attempt>> {
        self.read(async move |conn| log::attempts(conn, delivery).await)
    }

    fn event(&self, id: Uuid) -> StoreFuture<Option<StoredEvent>> {
        self.read(async move |conn| events::find(conn, id).await)
    }

    fn replay(&self, delivery: Uuid) -> StoreFuture<()> {
        self.transaction(async move |conn| replay::one(conn, delivery).await)
    }

    fn replay_subscription(&self, request: ReplayRequest) -> StoreFuture<Replayed> {
        Box::pin(replay::of_subscription(self.batches(), request))
    }

    fn cancel(&self, delivery: Uuid) -> StoreFuture<()> {
        self.write(async move |conn| cancel::one(conn, delivery).await)
    }

    fn cancel_pending(&self, subscription: Uuid) -> StoreFuture<u64> {
        Box::pin(cancel::of_subscription(self.batches(), subscription))
    }

    fn erase(&self, erasure: Erasure) -> StoreFuture<Erased> {
        Box::pin(erase::erase(self.batches(), erasure))
    }

    fn backlog(&self, scope: StatisticsScope) -> StoreFuture<Backlog> {
        self.search(async move |conn| statistics::backlog(conn, &scope).await)
    }

    fn timeline(
        &self,
        scope: StatisticsScope,
        step: Micros,
        count: i64,
    ) -> StoreFuture<Vec<Period>> {
        self.search(async move |conn| statistics::timeline(conn, &scope, None, step, count).await)
    }

    fn answers(&self, subscription: Uuid, step: Micros, count: i64) -> StoreFuture<Answers> {
        self.search(async move |conn| statistics::answers(conn, subscription, step, count).await)
    }
}

impl CatalogStore for SqlStore {
    fn declare(&self, rows: Vec<EventTypeRow>) -> StoreFuture<()> {
        Box::pin(event_types::declare(self.batches(), rows))
    }

    fn event_types(&self, name: Option<String>) -> StoreFuture<Vec<EventTypeRow>> {
        self.read(async move |conn| event_types::list(conn, name).await)
    }

    fn remove(&self, name: String) -> StoreFuture<()> {
        self.transaction(async move |conn| event_types::remove(conn, &name).await)
    }
}

impl ExpiringTokens for SqlStore {
    fn add(&self, digest: String, caller: String, lifetime: Micros) -> StoreFuture<Micros> {
        self.write(async move |conn| tokens::add(conn, &digest, &caller, lifetime).await)
    }

    fn unexpired(&self, digest: Option<String>) -> StoreFuture<Vec<StoredToken>> {
        self.read(async move |conn| tokens::unexpired(conn, digest).await)
    }

    fn take(&self, digest: String) -> StoreFuture<bool> {
        self.transaction(async move |conn| tokens::take(conn, &digest).await)
    }
}

impl Registry for SqlStore {
    fn register(&self, kind: RegistryKind, entries: Vec<(String, String)>) -> StoreFuture<()> {
        self.write(async move |conn| registry::put(conn, kind, &entries).await)
    }

    fn registered(
        &self,
        kind: RegistryKind,
        name: Option<String>,
    ) -> StoreFuture<Vec<RegistryEntry>> {
        self.read(async move |conn| registry::list(conn, kind, name).await)
    }

    fn unregister(&self, kind: RegistryKind, name: String) -> StoreFuture<bool> {
        self.write(async move |conn| registry::remove(conn, kind, &name).await)
    }
}
