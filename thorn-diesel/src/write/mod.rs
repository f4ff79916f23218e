//! Runs a statement on the user's table, and captures each row's old and new state.
//!
//! A statement arrives here taken apart, with its types erased, so this code is compiled once for
//! each back end and not once for each statement.

mod backend;
mod change;
mod delete;
mod filter;
mod insertion;
mod keyed;
mod table;

use diesel::deserialize;
use diesel::query_builder::QueryFragment;

pub use self::backend::WriteBackend;
pub use self::change::{Action, AnyChange, WantedChanges};
pub use self::filter::{Connective, Filter};
pub use self::insertion::{Conflict, InsertParts, RowList, Source, Verb};
pub(crate) use self::insertion::{InsertSyntax, ListedRow};
pub use self::table::{Decode, TableSql};
use crate::connection::{
    AnyModel, AnyRow, Driver, LoadedRow, Query, QueryFuture, ResultFuture, RowReader,
};
use crate::error::{Error, Result};

/// Why a write that goes by key was undone.
pub(crate) const NOT_UNIQUE: &str =
    "its primary key in `table!` does not tell its rows apart; declare a key that is unique";

/// A piece of the user's statement. Like Diesel's boxed queries it is `Send` but not `Sync`, so it
/// is only ever borrowed between two awaits.
pub type Fragment<'a, DB> = Box<dyn QueryFragment<DB> + Send + 'a>;

/// A hooked statement.
pub enum Statement<'a, DB> {
    Insert(InsertParts<'a, DB>),
    Update(Filter<'a, DB>, Fragment<'a, DB>),
    Delete(Filter<'a, DB>),
    /// Several that count as one.
    Each(Vec<Statement<'a, DB>>),
    /// One that is chosen by the rows that match a filter.
    Planned(Filter<'a, DB>, Box<dyn FnOnce(Vec<AnyModel>) -> Statement<'static, DB> + Send + 'a>),
}

impl<DB: WriteBackend> Statement<'_, DB> {
    /// Whether it can make a change that is wanted.
    pub(crate) fn is_wanted(&self, wants: WantedChanges) -> bool {
        match self {
            Self::Insert(insertion) if insertion.verb == Verb::Replace => {
                wants.create || wants.update || wants.delete
            }
            Self::Insert(insertion) => wants.create || (wants.update && insertion.updates()),
            Self::Update(..) => wants.update,
            Self::Delete(_) => wants.delete,
            Self::Each(all) => all.iter().any(|statement| statement.is_wanted(wants)),
            Self::Planned(..) => true,
        }
    }
}

/// What the caller asked to get back, and where to put each row of it.
pub struct Returning<'a, DB> {
    pub(crate) columns: Fragment<'a, DB>,
    pub(crate) push: Push<'a, DB>,
}

/// One statement under way.
pub struct Write<'w, DB: WriteBackend> {
    pub(crate) driver: &'w mut dyn Driver<DB>,
    pub(crate) table: &'w TableSql<DB>,
    returning: Option<Returning<'w, DB>>,
    /// Whether rows are decoded at all, and whether an update's old row is.
    pub(crate) captures: bool,
    pub(crate) wants_old: bool,
    pub(crate) changes: Vec<AnyChange>,
    /// What Diesel's `execute` would return.
    pub(crate) count: usize,
    pub(crate) progress: &'w mut WriteProgress,
}

/// What a failure would leave behind. It outlives the [`Write`], for whoever cleans up.
#[derive(Default)]
pub(crate) struct WriteProgress {
    /// The statement is in a transaction or savepoint of its own.
    pub enclosed: bool,
    /// It opened that level itself, which is still to be closed.
    pub opened: bool,
    /// Some of it has taken effect.
    pub wrote: bool,
}

impl<'w, DB: WriteBackend> Write<'w, DB> {
    pub(crate) fn new(
        driver: &'w mut dyn Driver<DB>,
        table: &'w TableSql<DB>,
        returning: Option<Returning<'w, DB>>,
        wants: Option<WantedChanges>,
        progress: &'w mut WriteProgress,
    ) -> Self {
        let (captures, wants_old) = (wants.is_some(), wants.is_some_and(|wants| wants.old));
        Self {
            driver,
            table,
            returning,
            captures,
            wants_old,
            changes: Vec::new(),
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
                // With no lock: on MySQL, one on no rows would deadlock with the inserts of others.
                let rows = self.select(Query::new().fragment(&filter), true, "").await?;
                self.run(plan(rows.into_iter().filter_map(|found| found.row).collect())).await
            }),
        }
    }

    /// Whether Diesel's own statement, with nothing added, is all that is needed.
    pub(crate) fn is_plain(&self) -> bool {
        !self.captures && self.returning.is_none()
    }

    /// Announces that the statement takes this many writes, so that it still fails as a whole.
    pub(crate) async fn make_atomic(&mut self, steps: usize) -> Result<()> {
        if steps > 1 && !self.progress.enclosed {
            DB::TRANSACTIONS.enable_lock_wait(self.driver).await?;
            (self.progress.enclosed, self.progress.opened) = (true, true);
            self.driver.begin(&DB::TRANSACTIONS.begin(None)).await?;
        }
        Ok(())
    }

    /// Notes that a row was written.
    pub(crate) fn push_change(
        &mut self,
        action: Action,
        old: Option<AnyModel>,
        new: Option<AnyModel>,
    ) {
        self.progress.wrote = true;
        if self.captures {
            self.changes.push(AnyChange { action, old, new });
        }
    }

    /// Runs a statement whose rows all undergo `action`, with `RETURNING` unless it is plain.
    pub(crate) fn apply<'c>(
        &'c mut self,
        action: Action,
        statement: Query<'_, DB>,
    ) -> ResultFuture<'c, ()> {
        let plain = self.is_plain();
        let Self { driver, table, returning, captures, changes, count, progress, .. } = self;
        if plain {
            let step = driver.execute(statement);
            return Box::pin(async move {
                *count += step.await?;
                progress.wrote = true;
                Ok(())
            });
        }
        let step = load(
            *driver,
            table,
            returning,
            *captures,
            with_returning(statement),
            DB::BARE_RETURNING,
            Query::new(),
        );
        Box::pin(async move {
            let rows = step.await?;
            *count += rows.len();
            progress.wrote |= !rows.is_empty();
            changes.extend(rows.into_iter().filter_map(|found| found.row).map(
                |row| match action {
                    Action::Delete => AnyChange { action, old: Some(row), new: None },
                    _ => AnyChange { action, old: None, new: Some(row) },
                },
            ));
            Ok(())
        })
    }

    /// Runs a statement with `RETURNING`, and hands its rows to the caller too.
    pub(crate) fn returning<'c>(
        &'c mut self,
        statement: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let head = with_returning(statement);
        load(
            self.driver,
            self.table,
            &mut self.returning,
            self.captures,
            head,
            DB::BARE_RETURNING,
            Query::new(),
        )
    }

    /// Reads rows that the statement wrote, or is about to delete, and hands them to the caller too.
    pub(crate) fn read_back<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let rest =
            Query::new().text(" FROM ").text(&self.table.name).append(condition).text(DB::LOCK);
        load(
            self.driver,
            self.table,
            &mut self.returning,
            self.captures,
            Query::new().text("SELECT "),
            false,
            rest,
        )
    }

    /// Runs a query whose rows are an old key and row, `gap` other columns, and then the columns
    /// that go between `head` and `tail`. The old or the new part may be all NULL.
    #[cfg(feature = "_postgres")]
    pub(crate) fn load_pairs<'c>(
        &'c mut self,
        head: Query<'_, DB>,
        tail: Query<'_, DB>,
        gap: usize,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let table = self.table;
        let (returned, push) = self.returning.as_mut().map(|r| (&*r.columns, &mut r.push)).unzip();
        let query = head.append(table.selection()).maybe(", ", returned).append(tail);
        let (mut read_old, mut read_new) = (reader(table, true, None), reader(table, true, push));
        self.driver.load(
            query,
            Box::new(move |mut row| {
                let old = row.take(table.key.len() + table.width);
                let before =
                    (!old.starts_with_null()).then(|| read_old(old)).transpose()?.map(Box::new);
                row.take(gap);
                let new = if row.starts_with_null() {
                    LoadedRow::new(Vec::new(), None)
                } else {
                    read_new(row)?
                };
                Ok(LoadedRow { before, ..new })
            }),
        )
    }

    pub(crate) fn unhookable(&self, reason: &'static str) -> Error {
        Error::Unhookable { table: self.table.name.clone(), reason }
    }
}

fn with_returning<DB: WriteBackend>(statement: Query<'_, DB>) -> Query<'_, DB> {
    statement.text(" RETURNING ").uncached_if(!DB::PREPARES_RETURNING)
}

/// Runs `head`, the key, the model's columns if `model`, the caller's columns, and `tail`.
fn load<'c, DB: WriteBackend>(
    driver: &'c mut dyn Driver<DB>,
    table: &'c TableSql<DB>,
    returning: &'c mut Option<Returning<'_, DB>>,
    model: bool,
    head: Query<'_, DB>,
    bare: bool,
    tail: Query<'_, DB>,
) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
    let (returned, push) = returning.as_mut().map(|r| (&*r.columns, &mut r.push)).unzip();
    let columns = table.columns(model).maybe(", ", returned);
    driver.load(
        head.append(if bare { table.unqualified(columns) } else { columns }).append(tail),
        reader(table, model, push),
    )
}

type Push<'a, DB> = Box<dyn FnMut(&AnyRow<'_, DB>) -> deserialize::Result<()> + Send + 'a>;

fn reader<'c, DB: WriteBackend>(
    table: &'c TableSql<DB>,
    model: bool,
    mut push: Option<&'c mut Push<'_, DB>>,
) -> RowReader<'c, DB> {
    Box::new(move |mut row| {
        let key = row.take(table.key.len()).keep();
        let decoded = model.then(|| (table.decode)(&row.take(table.width))).transpose()?;
        push.as_mut().map(|push| push(&row)).transpose()?;
        Ok(LoadedRow::new(key, decoded))
    })
}
