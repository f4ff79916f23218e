//! From saved changes to events. This runs the user's code and reads the user's tables, so it holds
//! no lock. The store then keeps the events only if their changes are still there.

use std::panic::AssertUnwindSafe;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use diesel::result::Error as DieselError;
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use thorn_core::internal::{EventEnvironment, NewEvent, panic_message};
use thorn_core::{Context, Error as ThornError};

use super::reason::parking_reason;
use super::{Capture, MUTED};
use crate::connection::Session;
use crate::error::{Error, Result};
use crate::store::{Access, Conversion, SavedAction, SavedChange, StoreConnection, changes};

/// One call converts changes for about this long, so that their events flow and its deadline holds.
const TIME_PER_CALL: Duration = Duration::from_millis(250);

/// The most changes whose events are built at once.
const MAX_PART: usize = 128;

/// How long to wait for a table that another transaction has locked, as a migration does.
const LOCK_WAIT: Duration = Duration::from_millis(500);

/// How long the changes of such a table are then passed over.
const LOCKED_PAUSE: Duration = Duration::from_secs(3);

/// A change that has been in this many abandoned calls is parked. One alone may be the connection's
/// fault.
const MAX_ABANDONED_TRIES: u32 = 3;

/// How building the events of some changes ended, unless the database itself failed.
enum Built {
    /// Each with the index of its change.
    Events(Vec<(usize, NewEvent)>),
    Failed(String),
    /// A table that they need is locked.
    Locked,
}

impl Capture {
    /// Converts the oldest changes of the captured models. It stores nothing.
    pub(super) async fn convert_oldest(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<Vec<Conversion>> {
        let resources = self.unlocked_resources();
        if !changes::any(conn, &resources).await? {
            return Ok(Vec::new());
        }
        let mut left = changes::oldest(conn, &resources).await?;
        self.unfinished.keep_only(&left);
        let began = Instant::now();
        let mut converted = Vec::new();
        // Nothing says how long the user's code takes, so the parts start small and double.
        let mut part_size = 1;
        while !left.is_empty() && (converted.is_empty() || began.elapsed() < TIME_PER_CALL) {
            let alike = left.iter().take_while(|change| convert_together(change, &left[0]));
            let unsuspected = alike.take_while(|change| self.unfinished.tries(change) == 0);
            let count = match unsuspected.take(part_size).count() {
                // A suspect comes first in a call and alone, so that it can take no other with it.
                0 if converted.is_empty() => 1,
                0 => break,
                count => count,
            };
            match self.build_in_time(conn, &left[..count]).await? {
                Built::Events(events) => {
                    converted.extend(pair_up(left.drain(..count), events));
                    part_size = (2 * part_size).min(MAX_PART);
                }
                Built::Failed(_) if count > 1 => part_size = 1,
                Built::Failed(reason) => {
                    converted.push(Conversion { change: left.remove(0), events: Err(reason) });
                }
                Built::Locked => {
                    let resource = left[0].resource.clone();
                    left.retain(|change| change.resource != resource);
                    self.pass_over(resource);
                }
            }
        }
        Ok(converted)
    }

    fn unlocked_resources(&self) -> Vec<&'static str> {
        let mut locked = self.locked_until.lock().unwrap_or_else(PoisonError::into_inner);
        locked.retain(|_, until| *until > Instant::now());
        let names = self.models.iter().map(|model| model.name());
        names.filter(|name| !locked.contains_key(*name)).collect()
    }

    fn pass_over(&self, resource: String) {
        tracing::warn!(resource, "its saved changes wait for a table that is locked");
        let mut locked = self.locked_until.lock().unwrap_or_else(PoisonError::into_inner);
        locked.insert(resource, Instant::now() + LOCKED_PAUSE);
    }

    async fn build_in_time(
        &self,
        conn: &mut StoreConnection<'_>,
        part: &[SavedChange],
    ) -> Result<Built> {
        if self.unfinished.tries(&part[0]) >= MAX_ABANDONED_TRIES {
            self.unfinished.end(part);
            let reason = "building its events takes longer than THORN_DATABASE_TIMEOUT";
            return Ok(Built::Failed(reason.to_owned()));
        }
        self.unfinished.begin(part);
        let built = self.build(conn, part).await;
        conn.check_deadline()?;
        self.unfinished.end(part);
        built
    }

    async fn build(&self, conn: &mut StoreConnection<'_>, part: &[SavedChange]) -> Result<Built> {
        let lock_limit = conn.dialect.limit_lock_wait(LOCK_WAIT);
        conn.begin(Access::ReadOnly).await?;
        conn.session.batch_if(lock_limit.as_deref()).await?;
        let began = Instant::now();
        let built = AssertUnwindSafe(self.build_events(conn.session, part)).catch_unwind().await;
        let may_have_waited = lock_limit.is_some() && began.elapsed() >= LOCK_WAIT;
        // This fails if the connection has, and then no change is blamed.
        conn.session.rollback().await?;
        Ok(match built {
            Ok(Ok(events)) => Built::Events(events),
            // Diesel does not tell a lock's timeout from other errors, and its text may be in any
            // language. Of a part that was merely slow, a single change is tried next.
            Ok(Err(Error::Diesel(DieselError::DatabaseError(..))))
                if may_have_waited && part.len() == 1 =>
            {
                Built::Locked
            }
            Ok(Err(error)) => Built::Failed(parking_reason(&error, part)),
            Err(panic) => Built::Failed(panic_message(&*panic)),
        })
    }

    /// The events of changes that [`convert_together`], each with the index of its change.
    async fn build_events(
        &self,
        session: &mut dyn Session,
        run: &[SavedChange],
    ) -> Result<Vec<(usize, NewEvent)>> {
        let first = &run[0];
        if first.action == SavedAction::Event {
            let events =
                run.iter().map(|change| from_json(change.new_row.as_deref().unwrap_or_default()));
            return events.enumerate().map(|(index, event)| Ok((index, event?))).collect();
        }
        let context = match first.context.as_deref() {
            // The triggers of the first release save these too.
            Some(MUTED) => return Ok(Vec::new()),
            Some(json) => from_json(json)?,
            None => Context::new(),
        };
        let Some(model) = self.models.iter().find(|model| model.name() == first.resource) else {
            return Ok(Vec::new());
        };
        let environment = EventEnvironment { options: &self.options, context: &context };
        self.decoder(session, *model)?.events(session, run, environment).await
    }
}

/// Gives each change its events, which come with its index.
fn pair_up(
    changes: impl Iterator<Item = SavedChange>,
    events: Vec<(usize, NewEvent)>,
) -> impl Iterator<Item = Conversion> {
    let mut pairs: Vec<_> = changes.map(|change| (change, Vec::new())).collect();
    for (index, event) in events {
        pairs[index].1.push(event);
    }
    pairs.into_iter().map(|(change, events)| Conversion { change, events: Ok(events) })
}

/// Whether two changes have one model and one context, and are both changes or both finished events.
fn convert_together(a: &SavedChange, b: &SavedChange) -> bool {
    let is_event = |change: &SavedChange| change.action == SavedAction::Event;
    a.resource == b.resource && a.context == b.context && is_event(a) == is_event(b)
}

fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json)
        .map_err(|_| ThornError::Store("the saved change is damaged".into()).into())
}
