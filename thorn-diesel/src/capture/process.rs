//! From saved changes to events. This runs the user's code and reads the user's tables, so it holds
//! no lock. The store then keeps the events only if their changes are still there.

use std::iter::repeat_n;
use std::panic::AssertUnwindSafe;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use diesel::result::Error as DieselError;
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use thorn_core::internal::{EventEnvironment, NewEvent, panic_message};

use super::context::{is_same_request, parse_context};
use super::decoder::are_of_one_statement;
use super::reason::parking_reason;
use super::{Capture, MUTED, damaged, decoder_for};
use crate::connection::Session;
use crate::error::{Error, Result};
use crate::store::{Access, Conversion, SavedAction, SavedChange, StoreConnection, changes};

/// One call converts changes for about this long, so that their events flow and its deadline holds.
const TIME_PER_CALL: Duration = Duration::from_millis(250);

/// The most groups whose events are built at once.
const MAX_PART: usize = 128;

/// How long to wait for a table that another transaction has locked, as a migration does.
const LOCK_WAIT: Duration = Duration::from_millis(500);

/// How long the changes of a table are passed over, if they cannot be converted here and now.
const PAUSE: Duration = Duration::from_secs(3);

/// A change that has been in this many abandoned calls is parked. One alone may be the connection's
/// fault.
const MAX_ABANDONED_TRIES: u32 = 3;

/// Changes that give their events together, or are parked together. It is never empty.
type Group = Vec<SavedChange>;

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
        if !changes::any(conn, &self.not_passed_over(self.registered_resources())).await? {
            return Ok(Vec::new());
        }
        let resources = self.not_passed_over(self.resources_to_convert(conn).await?);
        let oldest = changes::oldest(conn, &resources).await?;
        self.unfinished.keep_only(&oldest);
        let mut left = self.group(conn.session, oldest);
        let began = Instant::now();
        let mut converted = Vec::new();
        // Nothing says how long the user's code takes, so the parts start small and double.
        let mut part_size = 1;
        while !left.is_empty() && (converted.is_empty() || began.elapsed() < TIME_PER_CALL) {
            let alike = left.iter().take_while(|group| convert_together(&group[0], &left[0][0]));
            let unsuspected = alike.take_while(|group| self.unfinished.tries(&group[0]) == 0);
            let count = match unsuspected.take(part_size).count() {
                // A suspect comes first in a call and alone, so that it can take no other with it.
                0 if converted.is_empty() => 1,
                0 => break,
                count => count,
            };
            let resource = left[0][0].resource.clone();
            let wait = match self.build_in_time(conn, &left[..count]).await? {
                Built::Events(events) => {
                    converted.extend(pair_up(left.drain(..count), events));
                    part_size = (2 * part_size).min(MAX_PART);
                    continue;
                }
                Built::Failed(_) if count > 1 => {
                    part_size = 1;
                    continue;
                }
                Built::Failed(_) if self.is_for_another_release(conn, &resource).await? => {
                    "a worker whose model fits the table"
                }
                Built::Failed(reason) => {
                    converted.push(Conversion { changes: left.remove(0), events: Err(reason) });
                    continue;
                }
                Built::Locked => "a table that is locked",
            };
            tracing::warn!(resource, "its saved changes wait for {wait}");
            left.retain(|group| group[0].resource != resource);
            self.pass_over(resource);
        }
        Ok(converted)
    }

    /// What one statement did to a join table gives its events together. Any other change is alone.
    fn group(&self, session: &mut dyn Session, changes: Vec<SavedChange>) -> Vec<Group> {
        let mut has_link_events = |resource: &str| {
            let decoder = self.model(resource).and_then(|model| decoder_for(session, model).ok());
            decoder.is_some_and(|decoder| decoder.has_link_events())
        };
        let mut groups: Vec<Group> = Vec::new();
        for change in changes {
            match groups.last_mut() {
                Some(last)
                    if has_link_events(&change.resource)
                        && are_of_one_statement(&last[0], &change) =>
                {
                    last.push(change);
                }
                _ => groups.push(vec![change]),
            }
        }
        groups
    }

    fn not_passed_over(&self, mut resources: Vec<&'static str>) -> Vec<&'static str> {
        let mut passed_over = self.passed_over.lock().unwrap_or_else(PoisonError::into_inner);
        passed_over.retain(|_, until| *until > Instant::now());
        resources.retain(|name| !passed_over.contains_key(*name));
        resources
    }

    fn pass_over(&self, resource: String) {
        let mut passed_over = self.passed_over.lock().unwrap_or_else(PoisonError::into_inner);
        passed_over.insert(resource, Instant::now() + PAUSE);
    }

    async fn build_in_time(
        &self,
        conn: &mut StoreConnection<'_>,
        groups: &[Group],
    ) -> Result<Built> {
        let part = &groups.concat();
        if self.unfinished.tries(&part[0]) >= MAX_ABANDONED_TRIES {
            self.unfinished.end(part);
            let reason = "building its events takes longer than THORN_DATABASE_TIMEOUT";
            return Ok(Built::Failed(reason.to_owned()));
        }
        self.unfinished.begin(part);
        let built = self.build(conn, part, groups.len()).await;
        conn.check_deadline()?;
        self.unfinished.end(part);
        built
    }

    async fn build(
        &self,
        conn: &mut StoreConnection<'_>,
        part: &[SavedChange],
        groups: usize,
    ) -> Result<Built> {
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
            // language. Of a part that was merely slow, a single group is tried next.
            Ok(Err(Error::Diesel(DieselError::DatabaseError(..))))
                if may_have_waited && groups == 1 =>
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
            text => parse_context(text)?,
        };
        let Some(model) = self.model(&first.resource) else {
            return Ok(Vec::new());
        };
        let environment = EventEnvironment { options: &self.options, context: &context };
        decoder_for(session, model)?.events(session, run, environment).await
    }
}

/// Gives each group its events, which come with the index of their change among all of them.
fn pair_up(
    groups: impl Iterator<Item = Group>,
    events: Vec<(usize, NewEvent)>,
) -> impl Iterator<Item = Conversion> {
    let mut pairs: Vec<_> = groups.map(|group| (group, Vec::new())).collect();
    let group_of_change = Vec::from_iter(
        pairs.iter().enumerate().flat_map(|(index, (group, _))| repeat_n(index, group.len())),
    );
    for (change, event) in events {
        pairs[group_of_change[change]].1.push(event);
    }
    pairs.into_iter().map(|(changes, events)| Conversion { changes, events: Ok(events) })
}

/// Whether two changes have one model and one context, and are both changes or both finished events.
fn convert_together(a: &SavedChange, b: &SavedChange) -> bool {
    let is_event = |change: &SavedChange| change.action == SavedAction::Event;
    a.resource == b.resource
        && is_same_request(a.context.as_deref(), b.context.as_deref())
        && is_event(a) == is_event(b)
}

fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|_| damaged())
}
