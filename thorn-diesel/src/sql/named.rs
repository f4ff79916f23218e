//! Named statements, and how one becomes the SQL of a database once it has its values.

use std::sync::LazyLock;

use diesel::QueryResult;
use diesel::result::Error as DieselError;
use thorn_core::Clock;

use super::batch::BatchText;
use super::text::placeholders;
use super::{Dialect, Param, Params, Rows, Sql, Value};

const OPTIONAL: &str = " -- optional";

/// A whole statement on Thorn's tables. The [module](super) explains its placeholders.
pub struct NamedStatement {
    pub(crate) name: &'static str,
    /// Without indentation.
    pub(crate) text: LazyLock<String>,
}

/// Declares a static [`NamedStatement`] for each `NAME = "text";`, and lists them in `STATEMENTS`.
macro_rules! statements {
    ($($(#[$doc:meta])* $name:ident = $text:literal;)*) => {
        $(
            $(#[$doc])*
            static $name: $crate::sql::NamedStatement = $crate::sql::NamedStatement {
                name: stringify!($name),
                text: std::sync::LazyLock::new(|| {
                    $crate::sql::NamedStatement::unindent(&format!($text))
                }),
            };
        )*

        #[allow(dead_code, reason = "only back ends and the snapshot test read the list")]
        pub(super) static STATEMENTS: &[&$crate::sql::NamedStatement] = &[$(&$name),*];
    };
}
pub(crate) use statements;

impl NamedStatement {
    pub(crate) fn unindent(text: &str) -> String {
        text.trim().lines().map(str::trim).collect::<Vec<_>>().join("\n")
    }

    /// The statement, if it takes no values.
    pub(crate) fn without_params(&'static self) -> BoundStatement<'static> {
        self.with(Arguments::Params(vec![Vec::new()]))
    }

    /// The statement with a value for each `:name`.
    pub(crate) fn bind<'a, const N: usize>(
        &'static self,
        params: Params<Param<'a>, N>,
    ) -> BoundStatement<'a> {
        self.union_all([params])
    }

    /// The query once for each set of values, all joined by `UNION ALL`.
    pub(crate) fn union_all<'a, const N: usize>(
        &'static self,
        sets: impl IntoIterator<Item = Params<Param<'a>, N>>,
    ) -> BoundStatement<'a> {
        let by_name = |set: Params<_, N>| set.names.iter().copied().zip(set.values).collect();
        self.with(Arguments::Params(sets.into_iter().map(by_name).collect()))
    }

    /// The query once for each row of values, in one statement. Where the database has no lateral
    /// join, that is a `UNION ALL`, and so there can only be a few hundred rows.
    pub(crate) fn for_each<'a, const N: usize>(
        &'static self,
        rows: impl IntoIterator<Item = Params<Value<'a>, N>>,
    ) -> BoundStatement<'a> {
        self.with(Arguments::Each(Rows::collect(rows)))
    }

    /// The statement with the rows of its `VALUES (:a, :b), ...`, which name their values in that
    /// order.
    pub(crate) fn bind_rows<'a, const N: usize>(
        &'static self,
        rows: impl IntoIterator<Item = Params<Value<'a>, N>>,
    ) -> BoundStatement<'a> {
        self.with(Arguments::Rows(Rows::collect(rows)))
    }

    pub(super) fn with<'a>(&'static self, arguments: Arguments<'a>) -> BoundStatement<'a> {
        BoundStatement { statement: self, arguments, cached: true }
    }
}

type ParamSet<'a> = Vec<(&'static str, Param<'a>)>;

pub(super) enum Arguments<'a> {
    /// One set, unless the statement is repeated in a `UNION ALL`.
    Params(Vec<ParamSet<'a>>),
    /// `None` if the batch is empty.
    Rows(Option<Rows<'a>>),
    /// The same for a query that is run for each row.
    Each(Option<Rows<'a>>),
}

/// A statement with its values, for any database.
#[must_use]
pub struct BoundStatement<'a> {
    statement: &'static NamedStatement,
    arguments: Arguments<'a>,
    cached: bool,
}

impl<'a> BoundStatement<'a> {
    /// Keeps the statement out of the connection's cache of prepared statements.
    pub(crate) fn uncached(self) -> Self {
        Self { cached: false, ..self }
    }

    /// What to send to the database: nothing, one statement, or several for a large batch.
    pub(crate) fn render(self, dialect: &dyn Dialect, clock: &Clock) -> QueryResult<Vec<Sql<'a>>> {
        let name = self.statement.name;
        let replacement = dialect.replacements().iter().find(|own| own.name == name);
        let text = dialect.respell(&replacement.unwrap_or(&self.statement).text);
        let clock = dialect.now().push(" + ?").bind(clock.offset());
        let rendered = match self.arguments {
            Arguments::Params(sets) => render_params(&text, &sets, dialect, &clock),
            Arguments::Rows(Some(rows)) => render_rows(&text, rows, dialect, &clock),
            Arguments::Each(Some(rows)) if rows.len() > 1 && dialect.has_lateral_joins() => {
                Ok(vec![lateral_join(&text, rows, dialect)])
            }
            Arguments::Each(Some(rows)) => render_params(&text, &into_sets(rows), dialect, &clock),
            Arguments::Rows(None) | Arguments::Each(None) => Ok(Vec::new()),
        };
        let mut statements = rendered
            .map_err(|fault| DieselError::QueryBuilderError(format!("{name} {fault}").into()))?;
        for sql in &mut statements {
            sql.cached &= self.cached;
        }
        Ok(statements)
    }
}

fn render_rows<'a>(
    text: &str,
    rows: Rows<'a>,
    dialect: &dyn Dialect,
    clock: &Sql<'a>,
) -> Result<Vec<Sql<'a>>, String> {
    let batch = BatchText::parse(text).ok_or("takes no batch of rows")?;
    if batch.columns != *rows.columns {
        return Err(format!("takes rows of {:?}, not of {:?}", batch.columns, rows.columns));
    }
    Ok(batch.render(rows, dialect, clock))
}

/// It is planned once, where a `UNION ALL` is planned for each of its parts.
fn lateral_join<'a>(query: &str, rows: Rows<'a>, dialect: &dyn Dialect) -> Sql<'a> {
    let query = query.replace(':', "v.");
    let join = Sql::new("SELECT found.* FROM ").append(dialect.rows_as_table(rows));
    join.push(&format!(", LATERAL ({query}) found"))
}

fn into_sets(rows: Rows<'_>) -> Vec<ParamSet<'_>> {
    let params = |row: &[_]| Vec::from_iter(row.iter().cloned().map(Param::One));
    let by_name = |row| rows.columns.iter().copied().zip(params(row)).collect();
    rows.values.chunks(rows.columns.len()).map(by_name).collect()
}

fn render_params<'a>(
    text: &str,
    sets: &[ParamSet<'a>],
    dialect: &dyn Dialect,
    clock: &Sql<'a>,
) -> Result<Vec<Sql<'a>>, String> {
    let is_empty_list =
        |(_, param): &(_, Param<'_>)| matches!(param, Param::List(list) if list.is_empty());
    let mut parts = Vec::new();
    for set in sets.iter().filter(|set| !set.iter().any(is_empty_list)) {
        if let Some((unused, _)) =
            set.iter().find(|(name, _)| !names(text).any(|used| used == *name))
        {
            return Err(format!("has no :{unused}"));
        }
        parts.push(if text.contains(OPTIONAL) {
            fill(&without_unset_lines(text, set), set, dialect, clock)?
        } else {
            fill(text, set, dialect, clock)?
        });
    }
    let union =
        parts.into_iter().reduce(|all, next| all.push("\nUNION ALL\n").append(next).uncached());
    Ok(Vec::from_iter(union))
}

/// Drops the optional lines that have a NULL value, and the mark from the others.
fn without_unset_lines(text: &str, set: &ParamSet<'_>) -> String {
    let is_null = |name| matches!(find(set, name), Some(Param::One(value)) if value.is_null());
    let kept = text.lines().filter_map(|line| match line.strip_suffix(OPTIONAL) {
        Some(condition) if names(condition).any(is_null) => None,
        Some(condition) => Some(condition),
        None => Some(line),
    });
    kept.collect::<Vec<_>>().join("\n")
}

/// Replaces each `:name` by what it stands for.
fn fill<'a>(
    mut text: &str,
    set: &ParamSet<'a>,
    dialect: &dyn Dialect,
    clock: &Sql<'a>,
) -> Result<Sql<'a>, String> {
    let mut sql = Sql::new(String::with_capacity(text.len()));
    while let Some((before, name, after)) = next_placeholder(text) {
        text = after;
        sql = match find(set, name) {
            Some(Param::One(value)) => sql.push(before).push("?").bind(value.clone()),
            Some(Param::List(values)) => {
                let misplaced = || format!("takes a list only as IN (:{name})");
                let before = before.strip_suffix("IN (").ok_or_else(misplaced)?;
                text = after.strip_prefix(')').ok_or_else(misplaced)?;
                sql.push(before).append(in_list(values, dialect))
            }
            None if name == "clock" => sql.push(before).append(clock.clone()),
            None => return Err(format!("was given no :{name}")),
        };
    }
    Ok(sql.push(text))
}

/// A list of integers can be long, so each database has its own way to take one.
fn in_list<'a>(values: &[Value<'a>], dialect: &dyn Dialect) -> Sql<'a> {
    let integer = |value: &Value<'_>| match value {
        Value::Int(integer) => *integer,
        _ => None,
    };
    match values.iter().map(integer).collect() {
        Some(ids) => dialect.in_ids(ids),
        None => {
            let list = Sql::new(format!("IN ({})", placeholders(values.len())));
            values.iter().cloned().fold(list, Sql::bind)
        }
    }
}

fn find<'s, 'a>(set: &'s ParamSet<'a>, name: &str) -> Option<&'s Param<'a>> {
    set.iter().find(|(own, _)| *own == name).map(|(_, param)| param)
}

/// The text before the first `:name`, the name, and the text after it.
fn next_placeholder(text: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = text.split_once(':')?;
    let end = rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(rest.len());
    Some((before, &rest[..end], &rest[end..]))
}

/// The name of each placeholder in `text`.
pub(super) fn names(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let (_, name, after) = next_placeholder(text)?;
        text = after;
        Some(name)
    })
}
