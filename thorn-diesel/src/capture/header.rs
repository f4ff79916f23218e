//! `thorn_changes.columns`: what a trigger says about the rows that it has saved.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thorn_core::Error as ThornError;

use crate::error::{Error, Result};

/// A JSON object. The triggers of format 1 wrote only an array of the columns' names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Header {
    /// The table's columns at the time. On PostgreSQL a dropped one keeps its place, as `None`.
    pub(crate) columns: Vec<Option<SavedColumn>>,
    /// Equal for the changes of one statement.
    pub(crate) statement: Option<String>,
    /// The events that a hooked statement has built for this change itself, with spaces between.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hooked: Option<String>,

    /// PostgreSQL: the columns that were too large to save, and are NULL in the rows.
    #[serde(skip_serializing)]
    pub(crate) omitted: Vec<String>,
    /// PostgreSQL: the enums' labels that the rows may have, by their oids.
    #[serde(skip_serializing)]
    pub(crate) labels: Option<BTreeMap<String, String>>,
    /// PostgreSQL: the oid of the table or partition.
    #[serde(skip_serializing)]
    pub(crate) table: Option<i64>,
    /// PostgreSQL: the number of its file, which a rewrite changes.
    #[serde(skip_serializing)]
    pub(crate) file: Option<i64>,
    /// PostgreSQL: the header of the old row, if that was in another partition.
    #[serde(skip_serializing)]
    pub(crate) from: Option<Box<Header>>,
}

/// A column's name and type, as a pair. Each back end has its own words for types.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedColumn(pub(crate) String, pub(crate) String);

impl SavedColumn {
    pub(crate) fn name(&self) -> &str {
        &self.0
    }

    /// `None` from a trigger of format 1.
    pub(crate) fn kind(&self) -> Option<&str> {
        Some(self.1.as_str()).filter(|kind| !kind.is_empty())
    }
}

impl Header {
    pub(crate) fn parse(json: Option<&str>) -> Result<Self> {
        let json = json.unwrap_or_default();
        if !json.starts_with('[') {
            return serde_json::from_str(json).map_err(|_| damaged());
        }
        let names: Vec<String> = serde_json::from_str(json).map_err(|_| damaged())?;
        let columns = names.into_iter().map(|name| Some(SavedColumn(name, String::new())));
        Ok(Self { columns: columns.collect(), ..Self::default() })
    }

    /// Whether the hooked statement that made the change has built the event of this name.
    pub(crate) fn has_built(&self, event: &str) -> bool {
        self.hooked.as_ref().is_some_and(|names| names.split(' ').any(|name| name == event))
    }

    pub(crate) fn of_old_row(&self) -> &Self {
        self.from.as_deref().unwrap_or(self)
    }

    /// The columns that have a value in the rows, in its order.
    pub(crate) fn live_columns(&self) -> Vec<&SavedColumn> {
        self.columns.iter().flatten().collect()
    }
}

/// The place among the `saved` names of the column that is now at `place` among the `current` ones.
///
/// A name alone proves nothing, since columns can be renamed to each other's names. So the column
/// must also have kept its place, unless the table has only lost others.
pub(crate) fn place_by_name(saved: &[&str], current: &[&str], place: usize) -> Option<usize> {
    let saved_place = saved.iter().position(|name| *name == current[place])?;
    let mut later = saved.iter();
    let has_only_lost = current.iter().all(|name| later.any(|saved| saved == name));
    (saved_place == place || has_only_lost).then_some(saved_place)
}

pub(crate) fn damaged() -> Error {
    ThornError::Store("the saved change is damaged".into()).into()
}

/// Why the model cannot be read from a saved row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Misfit {
    NotInTable,
    NotSaved,
    OtherType,
}

impl Misfit {
    pub fn of_column(self, column: &str) -> Error {
        let reason = match self {
            Self::NotInTable => format!(
                "the model reads the column {column:?}, which the table does not have; run the \
                 migration or deploy the model that fits, and retry the change"
            ),
            Self::NotSaved => format!(
                "the column {column:?} was not saved with this change, and the catalog does not \
                 prove its value; retry it with a model that does not read the column, or discard it"
            ),
            Self::OtherType => format!(
                "the column {column:?} had another type when this change was saved; retry it with \
                 a model that does not read the column, or discard it"
            ),
        };
        ThornError::Schema(reason).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn places(saved: &[&str], current: &[&str]) -> Vec<Option<usize>> {
        (0..current.len()).map(|place| place_by_name(saved, current, place)).collect()
    }

    #[test]
    fn a_name_counts_only_where_no_renaming_can_have_moved_it() {
        let saved = ["id", "a", "b"];
        assert_eq!(places(&saved, &["id", "a", "b", "c"]), [Some(0), Some(1), Some(2), None]);
        assert_eq!(places(&saved, &["id", "b"]), [Some(0), Some(2)]);
        assert_eq!(places(&saved, &["id", "b", "a"]), [Some(0), None, None]);
        assert_eq!(places(&saved, &["id", "b", "c"]), [Some(0), None, None]);
        assert_eq!(places(&saved, &["id", "a", "old_b", "b"]), [Some(0), Some(1), None, None]);
    }
}
