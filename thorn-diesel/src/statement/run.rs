//! Running a hooked statement.

use diesel::deserialize::FromSqlRow;
use diesel::query_builder::QueryFragment;
use diesel::query_dsl::CompatibleType;
use diesel::result::Error as DieselError;
use diesel::{Expression, Table};

use super::show::{Show, showable};
use crate::backend::Backend;
use crate::connection::{Mode, Query, ResultFuture};
use crate::error::Result;
use crate::model::{Stored, WebhookModel, hooks};
use crate::transaction::{HookedConnection, HookedStatement, Reply};
use crate::write::{self, Fragment, Statement};

/// A statement that is complete, and valid SQL for `DB`.
#[diagnostic::on_unimplemented(
    message = "this statement cannot run on a `{DB}` database",
    note = "an update needs `.set(..)`, and an insert needs `.values(..)`"
)]
pub trait Complete<'a, DB: Backend> {
    type Model: Stored<DB>;
    type Columns;

    fn into_parts(self) -> Result<(Statement<'a, DB>, Self::Columns)>;
}

/// The columns that a statement returns when it names none.
pub(super) type AllColumns<M> = <<M as WebhookModel>::Table as Table>::AllColumns;

pub(super) fn all_columns<M: WebhookModel>() -> AllColumns<M> {
    <M::Table as Table>::all_columns()
}

/// A statement with the columns that it is to return.
#[derive(Clone, Copy, Debug)]
#[must_use = "a statement does nothing until it is run with `execute` or `get_result`"]
pub struct Returning<S, E>(pub(super) S, pub(super) E);

impl<'a, DB: Backend, S: Complete<'a, DB>, E> Complete<'a, DB> for Returning<S, E> {
    type Model = S::Model;
    type Columns = E;

    fn into_parts(self) -> Result<(Statement<'a, DB>, E)> {
        Ok((self.0.into_parts()?.0, self.1))
    }
}

showable!(Returning<S, E>);

impl<DB: Backend, S: Show<DB>, E: QueryFragment<DB>> Show<DB> for Returning<S, E> {
    fn show(&self) -> Result<Query<'_, DB>> {
        let columns = Query::new().fragment(&self.1);
        let columns = if DB::BARE_RETURNING { columns.bare() } else { columns };
        Ok(self.0.show()?.text(" RETURNING ").append(columns))
    }
}

/// Columns that can be read as `U`.
#[diagnostic::on_unimplemented(
    message = "the columns that this statement returns cannot be read as `{U}`",
    note = "a statement returns all its table's columns, unless it has `.returning({U}::as_returning())`"
)]
pub trait ReadAs<U, DB: Backend> {
    fn read(row: &crate::connection::AnyRow<'_, DB>) -> diesel::deserialize::Result<U>;
}

#[diagnostic::do_not_recommend]
impl<E, U, DB: Backend> ReadAs<U, DB> for E
where
    E: Expression<SqlType: CompatibleType<U, DB>>,
    U: FromSqlRow<<E::SqlType as CompatibleType<U, DB>>::SqlType, DB>,
{
    fn read(row: &crate::connection::AnyRow<'_, DB>) -> diesel::deserialize::Result<U> {
        U::build_from_row(row)
    }
}

/// Runs a hooked statement on a [`Transaction`](crate::Transaction) or on `thorn.on(conn)`.
///
/// A hooked statement is one of Thorn's, such as [`update`](crate::update). Thorn sees the rows
/// that it writes, and stores their events in the same transaction. Each method returns a `Result`,
/// or on an async connection a future of one.
///
/// # Errors
///
/// No row commits without its events. These are the variants of [`Error`](crate::Error):
///
/// - `Diesel` if the statement fails as it would in Diesel, or a statement that Thorn adds fails.
/// - `Thorn`, with `ThornError::Event`, if an event cannot be built: a payload function or the
///   reverser fails, or the [event is refused](crate::Event#errors).
/// - `Thorn`, with `ThornError::Schema`, if Thorn's tables are missing.
/// - `Unhookable` if Thorn cannot tell which rows were written, as when a default chooses the key
///   on MySQL, or if the model has `capture = triggers` and its triggers are missing.
/// - `Listener` if a [`ResourceChanged`](crate::ResourceChanged) listener fails. Inside a
///   transaction of Thorn's, that transaction gives this error when it ends.
/// - `UnknownCommit` if Diesel opened the transaction, and a listener or handler must run after its
///   commit.
/// - `WrongConnection` if a listener needs another type of connection.
/// - `Aborted` if an earlier error has left the transaction unable to commit.
pub trait RunHooked<H: HookedConnection>: Sized {
    /// Runs the statement, and counts the rows as Diesel would.
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](RunHooked#errors).
    fn execute<'a>(self, conn: &'a mut H) -> Reply<'a, H, usize>
    where
        Self: Complete<'a, H::Backend>,
    {
        let parts = self.into_parts().map(|(statement, _)| statement);
        let hooked_call = conn.hooked_call();
        H::Mode::run(async move {
            hooked_call.write(HookedStatement::new(hooks::<Self::Model, _>(), parts?)).await
        })
    }

    /// Runs the statement, and returns the rows that it wrote.
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](RunHooked#errors).
    fn get_results<'a, U: Send + 'a>(self, conn: &'a mut H) -> Reply<'a, H, Vec<U>>
    where
        Self: Complete<
                'a,
                H::Backend,
                Columns: QueryFragment<H::Backend> + ReadAs<U, H::Backend> + Send + 'a,
            >,
    {
        H::Mode::run(load(self, conn))
    }

    /// The same as [`get_results`](Self::get_results).
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](RunHooked#errors).
    fn load<'a, U: Send + 'a>(self, conn: &'a mut H) -> Reply<'a, H, Vec<U>>
    where
        Self: Complete<
                'a,
                H::Backend,
                Columns: QueryFragment<H::Backend> + ReadAs<U, H::Backend> + Send + 'a,
            >,
    {
        self.get_results(conn)
    }

    /// Runs the statement, and returns the first row that it wrote.
    ///
    /// # Errors
    ///
    /// [`Error::Diesel`](crate::Error::Diesel) with `NotFound` if it wrote no row, and the
    /// [errors of a hooked statement](RunHooked#errors).
    fn get_result<'a, U: Send + 'a>(self, conn: &'a mut H) -> Reply<'a, H, U>
    where
        Self: Complete<
                'a,
                H::Backend,
                Columns: QueryFragment<H::Backend> + ReadAs<U, H::Backend> + Send + 'a,
            >,
    {
        let rows = load(self, conn);
        H::Mode::run(
            async move { Ok(rows.await?.into_iter().next().ok_or(DieselError::NotFound)?) },
        )
    }
}

impl<S: RunHooked<H>, E, H: HookedConnection> RunHooked<H> for Returning<S, E> {}

fn load<'a, S, U: Send + 'a, H: HookedConnection>(
    statement: S,
    conn: &'a mut H,
) -> ResultFuture<'a, Vec<U>>
where
    S: Complete<
            'a,
            H::Backend,
            Columns: QueryFragment<H::Backend> + ReadAs<U, H::Backend> + Send + 'a,
        >,
{
    let parts = statement.into_parts();
    let hooked_call = conn.hooked_call();
    let hooks = hooks::<S::Model, _>();
    let read = <S::Columns as ReadAs<U, H::Backend>>::read;
    let parts = parts
        .map(|(statement, columns)| (statement, Box::new(columns) as Fragment<'a, H::Backend>));
    Box::pin(async move {
        let (statement, columns) = parts?;
        let mut rows = Vec::new();
        let push = Box::new(|row: &crate::connection::AnyRow<'_, H::Backend>| {
            read(row).map(|row| rows.push(row))
        });
        hooked_call
            .write(HookedStatement {
                returning: Some(write::Returning { columns, push }),
                ..HookedStatement::new(hooks, statement)
            })
            .await?;
        Ok(rows)
    })
}

/// `returning` and the run methods for a statement whose first parameter is its model. A bound
/// after `where` is given the connection's mode as its parameter.
macro_rules! runnable {
    ($statement:ident<$($param:ident),*> $(where $part:ident: $runs_in:ident)?) => {
        impl<M: WebhookModel, $($param),*> $statement<M, $($param),*> {
            /// Chooses the columns for `get_result` and `get_results`, on every database.
            pub fn returning<E: diesel::SelectableExpression<M::Table>>(
                self,
                columns: E,
            ) -> Returning<Self, E> {
                Returning(self, columns)
            }
        }

        impl<M, $($param,)* H: $crate::transaction::HookedConnection>
            $crate::statement::RunHooked<H> for $statement<M, $($param),*>
        $(where $part: $runs_in<H::Mode>)?
        {
        }
    };
}
pub(super) use runnable;
