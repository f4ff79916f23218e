//! Catching a plain Diesel write to a hooked model, through Diesel's instrumentation.

use std::fmt::{self, Write as _};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use diesel::connection::{
    DebugQuery, Instrumentation, InstrumentationEvent, get_default_instrumentation,
    set_default_instrumentation,
};
use thorn_core::Error as ThornError;

use super::written_tables::written_tables;
use crate::connection::THORN_COMMENT;
use crate::error::Result;
use crate::model::{ListedModel, TableName, listed_models};

/// Diesel displays a statement, then this, and then its values. It displays a script alone.
const BEFORE_VALUES: &str = " -- binds: ";

/// How much of a statement is shown.
const MAX_CHARS: usize = 300;

/// Catches a plain Diesel write to a model that has `#[webhook_model]` without `capture = triggers`.
/// Such a write has no events, and no listener hears it.
///
/// It is an [`Instrumentation`] for any connection of Diesel or diesel-async. It reads the text of each
/// statement, so it is meant for tests and development builds. It passes over `batch_execute`, by which
/// migrations run and tests can load their fixtures.
///
/// ```
/// use thorn_diesel::testing::PlainWriteDetector;
///
/// if cfg!(debug_assertions) {
///     PlainWriteDetector::panicking().install()?;
/// }
/// // Open the connections, or their pool, after this.
/// # Ok::<_, thorn_diesel::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "a detector does nothing until it is installed, or set on a connection"]
pub struct PlainWriteDetector {
    report: Arc<dyn Fn(&PlainWrite) + Send + Sync>,
}

/// A write that a [`PlainWriteDetector`] has caught. It displays as a message that names the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlainWrite {
    /// The table's name in `table!`.
    pub table: &'static str,
    /// The start of the SQL. It has no bound value, and ends before the first text in quotes.
    pub statement: String,
}

/// Diesel's default is a bare function, which can only find its detector here.
static INSTALLED: Mutex<Option<PlainWriteDetector>> = Mutex::new(None);

impl PlainWriteDetector {
    /// Makes a detector that calls `report` for each plain write, before the statement is sent.
    pub fn new(report: impl Fn(&PlainWrite) + Send + Sync + 'static) -> Self {
        Self { report: Arc::new(report) }
    }

    /// Makes a detector that panics at a plain write, so that the statement is never sent.
    ///
    /// diesel-async's SQLite connection turns that panic into the statement's error.
    pub fn panicking() -> Self {
        Self::new(|write| {
            // A second panic would abort the process, and hide the first.
            assert!(std::thread::panicking(), "{write}");
        })
    }

    /// Makes a detector that logs an error through `tracing`, and lets the statement run.
    pub fn logging() -> Self {
        Self::new(|write| tracing::error!("{write}"))
    }

    /// Watches every connection that this process opens from now on, in a pool or not.
    ///
    /// The detector becomes Diesel's default instrumentation. Each test may call this again.
    ///
    /// # Errors
    ///
    /// [`ThornError::Invalid`], inside [`Error::Thorn`](crate::Error::Thorn), if Diesel has a
    /// default instrumentation of yours. Use [`beside`](Self::beside) there, and wherever you call
    /// `set_instrumentation`, which replaces the default.
    pub fn install(self) -> Result<()> {
        if get_default_instrumentation().is_some_and(|default| !default.is::<Self>()) {
            let reason = "Diesel has a default one already, which the detector would replace; pass \
                          `PlainWriteDetector::panicking().beside(yours)` to \
                          `set_default_instrumentation` instead";
            return Err(ThornError::invalid("instrumentation", reason).into());
        }
        *INSTALLED.lock().unwrap_or_else(PoisonError::into_inner) = Some(self);
        Ok(set_default_instrumentation(|| {
            Some(Box::new(INSTALLED.lock().unwrap_or_else(PoisonError::into_inner).clone()?))
        })?)
    }

    /// Joins the detector with an instrumentation of your own, which still gets every event.
    pub fn beside(self, mut other: impl Instrumentation) -> impl Instrumentation {
        move |event: InstrumentationEvent<'_>| {
            self.check(&event);
            other.on_connection_event(event);
        }
    }

    fn check(&self, event: &InstrumentationEvent<'_>) {
        let InstrumentationEvent::StartQuery { query, .. } = event else { return };
        let Some(sql) = statement_of(*query).filter(|sql| !sql.ends_with(THORN_COMMENT)) else {
            return;
        };
        for table in written_tables(&sql).iter().filter_map(hooked_model_of) {
            (self.report)(&PlainWrite { table, statement: shown_part(&sql) });
        }
    }
}

impl Instrumentation for PlainWriteDetector {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        self.check(&event);
    }
}

/// The SQL without its values. `None` for a script, and for a statement that Diesel cannot build.
fn statement_of(query: &dyn DebugQuery) -> Option<String> {
    let mut text = String::new();
    write!(text, "{query}").ok()?;
    text.truncate(text.find(BEFORE_VALUES)?);
    Some(text)
}

/// The name of the table's model, if that is hooked. If a captured model has the table too, nothing
/// says which of them this connection is for, and the write is taken to be right.
fn hooked_model_of(written: &TableName) -> Option<&'static str> {
    static TABLES: LazyLock<Vec<(TableName, &ListedModel)>> =
        LazyLock::new(|| listed_models().map(|model| ((model.table)(), model)).collect());
    let models = || {
        let alike = TABLES.iter().filter(|(table, _)| is_same_table(table, written));
        alike.map(|(_, model)| model)
    };
    models().next().filter(|_| models().all(|model| !model.is_captured)).map(|model| model.name)
}

fn is_same_table(a: &TableName, b: &TableName) -> bool {
    fn named_schema(table: &TableName) -> Option<&str> {
        table.schema.as_deref().filter(|schema| !matches!(*schema, "public" | "main"))
    }
    a.name == b.name && named_schema(a) == named_schema(b)
}

/// Raw SQL may have values in its text. Each database escapes them differently, so nothing is shown
/// from the first one on.
fn shown_part(sql: &str) -> String {
    let starts_text = |(at, sign): &(usize, &str)| {
        *sign == "'" || !sql[at + 1..].starts_with(|next: char| next.is_ascii_digit())
    };
    let end = sql.match_indices(['\'', '$']).find(starts_text).map_or(sql.len(), |(at, _)| at);
    let shown = String::from_iter(sql[..end].chars().take(MAX_CHARS));
    let ellipsis = if shown.len() < sql.len() { " …" } else { "" };
    Vec::from_iter(shown.split_whitespace()).join(" ") + ellipsis
}

impl fmt::Display for PlainWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "a plain Diesel write to {} has no events; use `thorn_diesel::insert_into`, `update` or \
             `delete`, or give its model `capture = triggers`. The statement: {}",
            self.table, self.statement
        )
    }
}

impl fmt::Debug for PlainWriteDetector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PlainWriteDetector").finish_non_exhaustive()
    }
}
