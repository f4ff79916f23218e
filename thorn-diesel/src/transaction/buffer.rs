//! Keeping a transaction's events in memory, so that one statement stores them all before the commit.
//!
//! The database drops a stored event with a savepoint that rolls back, but cannot do that for one in
//! memory. So events are buffered only while no savepoint can begin or end: during the statements on the
//! outermost level of a transaction that Thorn has begun. They are stored before Thorn opens a savepoint,
//! and before the user's code gets the plain connection.
//!
//! An async connection cannot store them as it is lent, which strands them. They are stored at the next
//! chance, which may be inside a savepoint that Thorn does not know of. So they also stay in memory,
//! and a number in the session, which such a rollback takes back, tells whether to store them again.
//! After its first loan, an async connection buffers no more events in that transaction.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use thorn_core::internal::{EventFlags, LeaseToken, NewEvent};

use super::erased::ErasedTransaction;
use super::state::Health;
use crate::backend::Backend;
use crate::connection::load_value;
use crate::error::{Error, Result};
use crate::sql::Sql;
use crate::store;

/// More events than this, or more bytes of payloads, are worth a statement of their own.
const MAX_EVENTS: usize = 256;
const MAX_BYTES: usize = 256 << 10;

/// The buffer of one connection's transaction.
#[derive(Default)]
pub(super) struct EventBuffer(Mutex<Buffer>);

#[derive(Default)]
struct Buffer {
    mode: Mode,
    /// Oldest first.
    events: BufferedEvents,
    /// Whether no savepoint can have begun or ended since the last statement on the outermost level.
    is_undisturbed: bool,
    /// Set while they are being stored. If that future is dropped, nobody knows whether they were.
    is_in_doubt: bool,
    /// Why they could not be stored before a loan, where no error can be returned.
    failure: Option<Error>,
}

pub(super) type BufferedEvents = Arc<Vec<NewEvent>>;

#[derive(Clone, Copy, Default)]
enum Mode {
    /// Each event is stored at once.
    #[default]
    Off,
    Blocking,
    /// The connection has not been lent yet. The session has this number.
    Async(i64),
    /// It has been, and there were events. The session has the next number while they are stored.
    Stranded {
        number: i64,
        are_surely_stored: bool,
    },
}

/// What follows once the events are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    GoingOn,
    Committing,
}

impl EventBuffer {
    fn lock(&self) -> MutexGuard<'_, Buffer> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The events, for a statement that may have to [`restore`](Self::restore) them.
    pub fn events(&self) -> BufferedEvents {
        self.lock().events.clone()
    }

    /// Goes back to what it had before a statement's own savepoint, which has rolled back.
    pub fn restore(&self, events: BufferedEvents) {
        self.lock().events = events;
        self.disturb();
    }

    fn discard(&self) {
        self.lock().events = Arc::default();
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.lock().failure.take()
    }

    /// Notes that a savepoint may begin or end from now on.
    pub fn disturb(&self) {
        let mut buffer = self.lock();
        buffer.is_undisturbed = false;
        if let Mode::Stranded { are_surely_stored, .. } = &mut buffer.mode {
            *are_surely_stored = false;
        }
    }

    /// Notes that an async connection is being lent.
    pub fn strand(&self) {
        self.disturb();
        let mut buffer = self.lock();
        buffer.mode = match buffer.mode {
            Mode::Async(_) if buffer.events.is_empty() => Mode::Off,
            Mode::Async(number) => Mode::Stranded { number, are_surely_stored: false },
            other => other,
        };
    }

    /// Takes `events`, or gives them back if they must be stored now.
    fn try_add(&self, events: Vec<NewEvent>) -> Result<(), Vec<NewEvent>> {
        let mut buffer = self.lock();
        let all = || buffer.events.iter().chain(&events);
        let may_wait = buffer.is_undisturbed
            && matches!(buffer.mode, Mode::Blocking | Mode::Async(_))
            && buffer.events.len() + events.len() <= MAX_EVENTS
            && all().map(|event| event.payload.len()).sum::<usize>() <= MAX_BYTES
            // An idempotency key is a lock, and the user's code decides in which order to take those.
            && !events.iter().any(|event| event.flags.contains(EventFlags::IDEMPOTENT));
        if !may_wait {
            return Err(events);
        }
        Arc::make_mut(&mut buffer.events).extend(events);
        Ok(())
    }
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Turns the buffer on for a user's transaction that is about to begin, unless it is a savepoint.
    pub fn start_buffering(&mut self, is_blocking: bool) -> Result<()> {
        let is_useful = DB::TRANSACTIONS.buffer_mark().is_some() && self.shared.is_storing();
        if is_useful && self.driver.depth()? == 0 {
            // The number may outlast the transaction, in a session that a pooler passes on.
            let number = || LeaseToken::random().0 & (i64::MAX >> 1);
            self.scope.buffer.lock().mode =
                if is_blocking { Mode::Blocking } else { Mode::Async(number()) };
        }
        Ok(())
    }

    /// `begin`, with whatever the buffer needs in the session.
    pub fn with_buffer_mark(&self, begin: String) -> String {
        match (self.scope.buffer.lock().mode, DB::TRANSACTIONS.buffer_mark()) {
            (Mode::Async(number), Some(mark)) => format!("{begin}; {}", (mark.set)(number)),
            _ => begin,
        }
    }

    /// Notes a call on a [`Transaction`](super::Transaction). On the outermost, it shows that any loan
    /// of the connection has ended.
    pub fn resume_buffering(&mut self) -> Result<()> {
        self.scope.buffer.lock().is_undisturbed = self.driver.depth()? == 1;
        Ok(())
    }

    /// Puts `events` into the outbox by the commit, behind all earlier ones.
    pub async fn append_to_outbox(&mut self, events: Vec<NewEvent>) -> Result<()> {
        if let Err(events) = self.scope.buffer.try_add(events) {
            self.store_buffered().await?;
            store::append(&mut self.store_connection(), &events).await?;
        }
        Ok(())
    }

    /// Sees to it that the outbox has the buffered events. If that fails, they stay in the buffer.
    async fn store_buffered(&mut self) -> Result<()> {
        self.store_buffered_for(Purpose::GoingOn).await
    }

    /// The same as the last step before the commit.
    pub async fn store_buffered_before_commit(&mut self) -> Result<()> {
        self.store_buffered_for(Purpose::Committing).await
    }

    async fn store_buffered_for(&mut self, purpose: Purpose) -> Result<()> {
        let buffer = &self.scope.buffer;
        let events = buffer.events();
        if events.is_empty() {
            return Ok(());
        }
        if std::mem::replace(&mut buffer.lock().is_in_doubt, true) {
            return Err(Error::Aborted("the storing of its events was cut short".to_owned()));
        }
        let mode = buffer.lock().mode;
        let stored = match mode {
            Mode::Stranded { are_surely_stored: true, .. } => Ok(()),
            Mode::Stranded { number, .. } => self.store_stranded(&events, number, purpose).await,
            _ => store::append(&mut self.store_connection(), &events)
                .await
                .map(|()| buffer.discard()),
        };
        buffer.lock().is_in_doubt = false;
        stored
    }

    async fn store_stranded(
        &mut self,
        events: &[NewEvent],
        number: i64,
        purpose: Purpose,
    ) -> Result<()> {
        let found = self.select_buffer_mark().await?;
        if found == Some(number) {
            store::append(&mut self.store_connection(), events).await?;
            let mark = DB::TRANSACTIONS.buffer_mark().filter(|_| purpose == Purpose::GoingOn);
            self.driver.batch_if(mark.map(|mark| (mark.set)(number + 1)).as_deref()).await?;
        } else if found != Some(number + 1) {
            let reason = "a statement on `tx.conn()` has ended it, or has reset its settings";
            return Err(Error::Aborted(reason.to_owned()));
        }
        let mut buffer = self.scope.buffer.lock();
        buffer.mode = Mode::Stranded { number, are_surely_stored: buffer.is_undisturbed };
        Ok(())
    }

    async fn select_buffer_mark(&mut self) -> Result<Option<i64>> {
        let Some(mark) = DB::TRANSACTIONS.buffer_mark() else { return Ok(None) };
        Ok(load_value(self.driver, &Sql::new(mark.select)).await?)
    }

    /// After the outermost rollback, stores the stranded events of rows that have committed all the same.
    /// Only a `COMMIT` in plain SQL makes the session's number outlast that rollback.
    pub async fn rescue_stranded(&mut self) -> Result<()> {
        let Mode::Stranded { number, .. } = self.scope.buffer.lock().mode else { return Ok(()) };
        // If the connection is lost, the error that led to the rollback says so.
        if self.select_buffer_mark().await.is_ok_and(|found| found == Some(number)) {
            let events = self.scope.buffer.events();
            store::append(&mut self.store_connection(), &events).await?;
        }
        Ok(())
    }

    /// Stranded events can wait, since they are looked for before any others are stored.
    pub async fn store_buffered_before_savepoint(&mut self) -> Result<()> {
        self.scope.buffer.disturb();
        if matches!(self.scope.buffer.lock().mode, Mode::Stranded { .. }) {
            return Ok(());
        }
        let stored = self.store_buffered().await;
        stored.inspect_err(|_| self.scope.state().health.mark_unverified())
    }

    /// Empties the buffer before a blocking connection is lent.
    pub async fn store_buffered_before_loan(&mut self) {
        let buffer = &self.scope.buffer;
        buffer.disturb();
        if buffer.events().is_empty() {
            return;
        }
        // If the transaction has failed already, it can only go on from a savepoint that is older than
        // these events, which undoes their rows. So they are discarded in either case.
        if self.ask_if_aborted().await.is_ok()
            && let Err(error) = self.store_buffered().await
        {
            self.scope.state().health = Health::Poisoned(error.to_string());
            buffer.lock().failure = Some(error);
        }
        buffer.discard();
    }
}
