//! Runs a statement on the user's table, and reads each row's old and new state.
//!
//! A statement arrives here taken apart, with its types erased, so this code is compiled once for
//! each back end and not once for each statement.

mod backend;
mod change;
mod delete;
mod filter;
mod insert_sql;
mod insertion;
mod keyed;
mod returning;
mod statement;
mod table;

use diesel::query_builder::QueryFragment;

pub use self::backend::{BackendSlot, WriteBackend};
pub use self::change::{Action, AnyChange, WantedChanges};
pub use self::filter::{Connective, Filter, FilterView};
pub(crate) use self::insert_sql::InsertView;
pub use self::insert_sql::{ConflictView, InsertSyntax, SourceView};
pub(crate) use self::insertion::ListedRow;
pub use self::insertion::{Conflict, InsertParts, RowList, Source, Verb};
pub(crate) use self::keyed::{read_by_key, read_where};
#[cfg(feature = "_postgres")]
pub(crate) use self::returning::OldAndNew;
pub use self::returning::Returning;
use self::returning::load_returning;
pub use self::statement::Statement;
pub use self::table::{Decode, Selection, TableSql};
use crate::connection::{AnyModel, Driver, Key, LoadedRow, Query, ResultFuture};
use crate::error::{Error, Result};

/// Why a write that goes by key was undone.
pub(crate) const NOT_UNIQUE: &str =
    "its primary key in `table!` does not tell its rows apart; declare a key that is unique";

/// A piece of the user's statement. Like Diesel's boxed queries it is `Send` but not `Sync`, so it
/// is only ever borrowed between two awaits.
pub type Fragment<'a, DB> = Box<dyn QueryFragment<DB> + Send + 'a>;

/// One statement under way. Each back end runs inserts and updates through its methods.
pub struct Write<'w, DB: WriteBackend> {
    pub(crate) driver: &'w mut dyn Driver<DB>,
    pub(crate) table: &'w TableSql<DB>,
    returning: Option<Returning<'w, DB>>,
    /// What each statement that returns the written rows starts with.
    pub(crate) comment: &'w str,
    /// What to read of each row that is written. Only with the model is its change kept.
    pub(crate) written_rows: Selection,
    /// What to read of a row before it is updated.
    pub(crate) old_rows: Selection,
    pub(crate) changes: Vec<AnyChange>,
    /// The keys of the rows that were created or updated, if the caller has put a list here.
    pub(crate) written_keys: Option<Vec<Key<DB>>>,
    /// What Diesel's `execute` would return.
    pub(crate) count: usize,
    pub(crate) progress: &'w mut WriteProgress,
}

/// What a failure would leave behind. It outlives the [`Write`], for whoever cleans up.
pub(crate) struct WriteProgress {
    pub level: StatementLevel,
    /// Whether any of the statement has taken effect.
    pub has_written: bool,
}

/// The transaction or savepoint that holds this statement alone, and is rolled back if it fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StatementLevel {
    /// There is none, even if the user has a transaction open. A failure undoes only the SQL
    /// statement that failed.
    NotOpened,
    /// The caller has opened one, and will close it.
    OpenedByCaller,
    /// [`Write::make_atomic`] has opened one, which is still to be closed.
    OpenedByWrite,
}

impl<'w, DB: WriteBackend> Write<'w, DB> {
    /// `wanted` is `None` if nothing takes any change that the statement can make.
    pub(crate) fn new(
        driver: &'w mut dyn Driver<DB>,
        table: &'w TableSql<DB>,
        returning: Option<Returning<'w, DB>>,
        wanted: Option<WantedChanges>,
        progress: &'w mut WriteProgress,
    ) -> Self {
        let (written_rows, old_rows) = match wanted {
            None => (Selection::Key, Selection::Key),
            Some(WantedChanges { old: false, .. }) => (Selection::KeyAndModel, Selection::Key),
            Some(WantedChanges { old: true, .. }) => {
                (Selection::KeyAndModel, Selection::KeyAndModel)
            }
        };
        Self {
            driver,
            table,
            returning,
            comment: "",
            written_rows,
            old_rows,
            changes: Vec::new(),
            written_keys: None,
            count: 0,
            progress,
        }
    }

    pub(crate) fn run<'c>(&'c mut self, statement: Statement<'c, DB>) -> ResultFuture<'c, ()> {
        match statement {
            Statement::Insert(insertion) => DB::insert(self, insertion),
            Statement::Update(filter, set) => DB::update(self, filter, set),
            Statement::Delete(filter) => Box::pin(self.delete(filter)),
            Statement::Each(all) => Box::pin(async move {
                self.make_atomic(all.len()).await?;
                for statement in all {
                    self.run(statement).await?;
                }
                Ok(())
            }),
            Statement::Planned(filter, plan) => Box::pin(async move {
                // The read takes no lock. On MySQL, one that finds no row locks the gap, and two
                // writers that then insert there would deadlock.
                let condition = Query::new().fragment(&filter);
                let rows = self.select(condition, Selection::KeyAndModel).await?;
                self.run(plan(rows.into_iter().filter_map(|row| row.model).collect())).await
            }),
        }
    }

    /// The changes that were made, and the count of rows.
    pub(crate) fn finish(self) -> (Vec<AnyChange>, usize) {
        (self.changes, self.count)
    }

    pub(crate) fn keeps_changes(&self) -> bool {
        self.written_rows == Selection::KeyAndModel
    }

    /// Whether Diesel's own statement, with nothing added, is all that is needed.
    pub(crate) fn is_plain(&self) -> bool {
        !self.keeps_changes() && self.returning.is_none()
    }

    /// Makes a statement that is sent as this many `writes` still fail as a whole, by opening a
    /// transaction or savepoint if it needs one and has none.
    pub(crate) async fn make_atomic(&mut self, writes: usize) -> Result<()> {
        if writes > 1 && self.progress.level == StatementLevel::NotOpened {
            DB::TRANSACTIONS.enable_lock_wait(self.driver).await?;
            self.progress.level = StatementLevel::OpenedByWrite;
            self.driver.begin(&DB::TRANSACTIONS.begin(None)).await?;
        }
        Ok(())
    }

    /// Notes that a row was created or updated.
    pub(crate) fn push_written(
        &mut self,
        action: Action,
        old: Option<AnyModel>,
        new: LoadedRow<DB>,
    ) {
        if let Some(keys) = &mut self.written_keys {
            keys.push(new.key);
        }
        self.push_change(AnyChange::new(action, old, new.model));
    }

    pub(crate) fn push_deleted(&mut self, old: Option<AnyModel>) {
        self.push_change(AnyChange::new(Action::Delete, old, None));
    }

    /// Notes that the changes from the index `first` on took effect at once.
    #[cfg(feature = "_postgres")]
    pub(crate) fn mark_as_one_step(&mut self, first: usize) {
        for change in &mut self.changes[first..] {
            change.step = Some(first);
        }
    }

    fn push_change(&mut self, change: AnyChange) {
        self.progress.has_written = true;
        if self.keeps_changes() {
            self.changes.push(change);
        }
    }

    /// Runs a statement whose rows all undergo `action`, with `RETURNING` unless it is plain.
    pub(crate) fn apply<'c>(
        &'c mut self,
        action: Action,
        statement: Query<'_, DB>,
    ) -> ResultFuture<'c, ()> {
        let is_plain = self.is_plain();
        let statement = Query::new().text(self.comment).append(statement);
        let Self {
            driver,
            table,
            returning,
            written_rows,
            changes,
            written_keys,
            count,
            progress,
            ..
        } = self;
        if is_plain {
            let executing = driver.execute(statement);
            return Box::pin(async move {
                *count += executing.await?;
                progress.has_written = true;
                Ok(())
            });
        }
        let loading = load_returning(*driver, table, returning, *written_rows, statement);
        Box::pin(async move {
            let rows = loading.await?;
            *count += rows.len();
            progress.has_written |= !rows.is_empty();
            if let Some(keys) = written_keys.as_mut().filter(|_| action != Action::Delete) {
                keys.extend(rows.iter().map(|row| row.key.clone()));
            }
            changes.extend(rows.into_iter().filter_map(|row| row.model).map(
                |model| match action {
                    Action::Delete => AnyChange::new(action, Some(model), None),
                    _ => AnyChange::new(action, None, Some(model)),
                },
            ));
            Ok(())
        })
    }

    pub(crate) fn unhookable(&self, reason: &'static str) -> Error {
        Error::Unhookable { table: self.table.name.clone(), reason }
    }
}
