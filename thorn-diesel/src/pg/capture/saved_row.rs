//! Finding in a saved row the value of a column that the table has now, whatever migrations have
//! come between.

use std::collections::HashMap;

use super::catalog::Attribute;
use crate::capture::{Header, Misfit, SavedColumn, SavedRow, damaged, place_by_name};
use crate::error::Result;

/// Types by their fixed numbers in `pg_type`, in groups. An `ALTER COLUMN .. TYPE` within a group
/// needs no `USING`, and keeps each value's text.
const SAME_TEXT: [&[u32]; 3] = [&NUMBERS, &[TEXT, VARCHAR], &[JSON, JSONB]];
const NUMBERS: [u32; 4] = [21, 23, 20, 1700];
const TEXT: u32 = 25;
const VARCHAR: u32 = 1043;
const JSON: u32 = 114;
const JSONB: u32 = 3802;

/// Types from this number up were made in the database, and get other numbers in a restore.
const FIRST_OWN_TYPE: u32 = 16384;

/// A row in its text form, taken apart.
pub(super) struct Record<'a> {
    header: &'a Header,
    fields: Vec<Option<String>>,
    /// The columns now, of the very relation that it was in if `is_same_relation`.
    attributes: &'a [Attribute],
    is_same_relation: bool,
}

impl<'a> Record<'a> {
    /// `part` has the columns of the relation that the header names, if that is still of the table.
    pub fn parse(
        row: &SavedRow<'a>,
        table: &'a [Attribute],
        part: &'a [Attribute],
    ) -> Result<Self> {
        let header = row.header;
        let fields = split_fields(row.values).ok_or_else(damaged)?;
        if fields.len() < header.live_columns().len() {
            return Err(damaged());
        }
        // A restore can give a table its old oid by chance, but closes the gaps of dropped columns.
        let fills_gap = |own: &Attribute| matches!(header.columns.get(own.number - 1), Some(None));
        let is_same_relation = !part.is_empty() && !part.iter().any(fills_gap);
        let attributes = if is_same_relation { part } else { table };
        Ok(Self { header, fields, attributes, is_same_relation })
    }

    /// The text of the value that the column which is now called `name` had in this row.
    pub fn value(&self, name: &str) -> Result<Option<String>, Misfit> {
        let place = self.attributes.iter().position(|own| own.name == name);
        let place = place.ok_or(Misfit::NotInTable)?;
        let attribute = &self.attributes[place];
        let Some(field) = self.field_of(place) else {
            return self.value_before_it_was_added(attribute);
        };
        let saved = self.header.live_columns()[field];
        if self.header.omitted.iter().any(|omitted| omitted == saved.name()) {
            return Err(Misfit::NotSaved);
        }
        if !keeps_text(saved, attribute.type_oid) {
            return Err(Misfit::OtherType);
        }
        let value = self.fields[field].as_deref();
        Ok(value.map(|value| self.label_now(attribute, value).unwrap_or_else(|| value.to_owned())))
    }

    /// If `saved` was a label of the column's enum, what that label is called now.
    fn label_now(&self, attribute: &Attribute, saved: &str) -> Option<String> {
        let then = self.header.labels.as_ref().filter(|_| self.is_same_relation)?;
        let mut now: HashMap<String, String> =
            serde_json::from_str(attribute.labels.as_ref()?).ok()?;
        then.iter().filter(|(_, label)| *label == saved).find_map(|(oid, _)| now.remove(oid))
    }

    /// Which field is of the column at `place`.
    fn field_of(&self, place: usize) -> Option<usize> {
        if self.is_same_relation {
            let up_to_it = self.header.columns.get(..self.attributes[place].number)?;
            return up_to_it.iter().flatten().count().checked_sub(1);
        }
        place_by_name(&self.saved_names(), &self.names(), place)
    }

    /// Without a rewrite, the older rows got the default that is in the catalog, or else NULL. If
    /// they cannot be NULL now, the migration has gone on to fill them.
    fn value_before_it_was_added(&self, attribute: &Attribute) -> Result<Option<String>, Misfit> {
        // A writer whose snapshot is older than the column saves its value, but not its name.
        let has_unnamed_fields = self.fields.len() > self.header.live_columns().len();
        let is_format_1 = self.header.table.is_none();
        let was_added =
            self.is_same_relation || is_format_1 && self.names().starts_with(&self.saved_names());
        // A column that has taken another's name was probably filled from it.
        let is_replacement = self.saved_names().contains(&attribute.name.as_str());
        if has_unnamed_fields || is_replacement || !was_added {
            return Err(Misfit::NotSaved);
        }
        let file_then = self.header.file.unwrap_or(attribute.first_file);
        match &attribute.value_in_older_rows {
            Some(value) => Ok(Some(value.clone())),
            None if attribute.file == Some(file_then) && !attribute.is_required => Ok(None),
            None => Err(Misfit::NotSaved),
        }
    }

    fn saved_names(&self) -> Vec<&str> {
        self.header.live_columns().into_iter().map(SavedColumn::name).collect()
    }

    fn names(&self) -> Vec<&str> {
        self.attributes.iter().map(|attribute| attribute.name.as_str()).collect()
    }
}

/// Whether the text of a value that was saved in that column means the same in the type `now`.
fn keeps_text(saved: &SavedColumn, now: u32) -> bool {
    let Some(then) = saved.kind().and_then(|oid| oid.parse::<u32>().ok()) else {
        return true;
    };
    let as_text = |oid| if oid >= FIRST_OWN_TYPE { TEXT } else { oid };
    let (then, now) = (as_text(then), as_text(now));
    then == now || SAME_TEXT.iter().any(|group| group.contains(&then) && group.contains(&now))
}

/// The fields of `(1,,"a ""b"" \\")`. One with nothing in it, not even quotes, is NULL.
fn split_fields(record: &str) -> Option<Vec<Option<String>>> {
    let mut characters = record.strip_prefix('(')?.strip_suffix(')')?.chars().peekable();
    let mut fields = Vec::new();
    let mut field: Option<String> = None;
    let mut is_quoted = false;
    while let Some(character) = characters.next() {
        if character == ',' && !is_quoted {
            fields.push(field.take());
            continue;
        }
        let text = field.get_or_insert_default();
        match character {
            '\\' => text.push(characters.next()?),
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => text.push('"'),
            '"' => is_quoted = !is_quoted,
            other => text.push(other),
        }
    }
    fields.push(field);
    (!is_quoted).then_some(fields)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_split_as_the_server_joined_it() {
        let fields = split_fields(r#"(1,,"","a,""b"" \\ (c)",)"#).unwrap();
        let fields = Vec::from_iter(fields.iter().map(Option::as_deref));
        assert_eq!(fields, [Some("1"), None, Some(""), Some(r#"a,"b" \ (c)"#), None]);
        for damaged in ["", "(1", "(\"a)", "(a\\)"] {
            assert_eq!(split_fields(damaged), None, "{damaged}");
        }
    }
}
