//! Keeping a transaction's events in memory, so that one statement stores them all before the commit.
//!
//! The database drops a stored event with a savepoint that rolls back, but cannot do that for one in
//! memory. So events are buffered only while no savepoint can begin or end: in the outermost level of a
//! transaction that Thorn has begun, and until the user's code has the plain connection. Before either
//! changes, they are stored.
//!
//! An async connection cannot do that as it is lent, which strands them. They are stored at the next
//! chance, which may be inside a savepoint that Thorn does not know of. So they also stay in memory,
//! and a number in the session, which such a rollback takes back, tells whether to store them again.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use thorn_core::internal::{EventFlags, LeaseToken, NewEvent};

use super::erased::ErasedTransaction;
use super::state::Health;
use crate::backend::Backend;
use crate::connection::{BufferMark, load_value};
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
    /// Whether the outermost level has had the connection to itself since its last statement began.
    is_undisturbed: bool,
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
            // Its key is a lock, which the user's code must be able to take in an order of its own.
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
    pub async fn store_buffered(&mut self) -> Result<()> {
        let buffer = &self.scope.buffer;
        let events = buffer.events();
        let mode = buffer.lock().mode;
        match (mode, DB::TRANSACTIONS.buffer_mark()) {
            (Mode::Stranded { are_surely_stored: true, .. }, _) => {}
            (Mode::Stranded { number, .. }, Some(mark)) => {
                self.store_stranded(&events, number, mark).await?;
                let mut buffer = buffer.lock();
                buffer.mode = Mode::Stranded { number, are_surely_stored: buffer.is_undisturbed };
            }
            _ if events.is_empty() => {}
            _ => {
                store::append(&mut self.store_connection(), &events).await?;
                buffer.lock().events = Arc::default();
            }
        }
        Ok(())
    }

    async fn store_stranded(
        &mut self,
        events: &[NewEvent],
        number: i64,
        mark: BufferMark,
    ) -> Result<()> {
        let found: i64 = load_value(self.driver, &Sql::new(mark.select)).await?;
        if found == number {
            store::append(&mut self.store_connection(), events).await?;
            self.driver.batch(&(mark.set)(number + 1)).await?;
        } else if found != number + 1 {
            let reason = "a statement on `tx.conn()` has ended it, or has reset its settings";
            return Err(Error::Aborted(reason.to_owned()));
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

    /// Empties the buffer before a blocking connection is lent, where no error can be returned.
    pub async fn store_buffered_before_loan(&mut self) {
        let buffer = &self.scope.buffer;
        buffer.disturb();
        if buffer.events().is_empty() {
            return;
        }
        // A transaction that has failed can only go on from a savepoint that is older than they are.
        if self.ask_if_aborted().await.is_ok()
            && let Err(error) = self.store_buffered().await
        {
            let error = error.to_string();
            tracing::error!(error, "a transaction cannot store its events, and so cannot commit");
            self.scope.state().health = Health::Poisoned(error);
        }
        buffer.restore(Arc::default());
    }
}
