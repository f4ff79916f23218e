//! JSON Schemas that stand alone, and so can be put inside another document.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use crate::error::{Error, Result};
use crate::text::cut;

/// The keywords whose values are instances, in which `$ref` is a name like any other.
const HOLD_INSTANCES: [&str; 5] = ["const", "enum", "default", "example", "examples"];

/// The keywords whose values map the user's names to schemas.
const HOLD_NAMES: [&str; 7] = [
    "properties",
    "patternProperties",
    "dependentSchemas",
    "dependentRequired",
    "dependencies",
    "$defs",
    "definitions",
];

/// The keywords that change what a reference means, and would clash among the schemas of one document.
const CHANGE_SCOPE: [&str; 5] = ["$id", "$schema", "$anchor", "$dynamicAnchor", "$dynamicRef"];

/// Calls `visit` on the keywords of `schema`, and of every schema inside it.
pub(super) fn each_subschema(schema: &mut Value, visit: &mut impl FnMut(&mut Map<String, Value>)) {
    match schema {
        Value::Array(schemas) => schemas.iter_mut().for_each(|one| each_subschema(one, visit)),
        Value::Object(keywords) => {
            visit(keywords);
            for (keyword, value) in keywords {
                if HOLD_NAMES.contains(&keyword.as_str()) {
                    let named = value.as_object_mut().into_iter().flat_map(Map::values_mut);
                    named.for_each(|one| each_subschema(one, visit));
                } else if !HOLD_INSTANCES.contains(&keyword.as_str()) {
                    each_subschema(value, visit);
                }
            }
        }
        _ => {}
    }
}

/// `schema` without its own `$id` and `$schema`. It fails if anything in it points outside.
pub fn standalone(schema: Value) -> Result<Value> {
    if !is_schema(&schema) {
        return Err(Error::invalid("schema", r#"give an object, such as {"type": "object"}"#));
    }
    let mut schema = moved_to("", schema);
    let whole = schema.clone();
    let mut fault = None;
    each_subschema(&mut schema, &mut |keywords| {
        fault = fault.take().or(fault_of(keywords, &whole))
    });
    fault.map_or(Ok(schema), |reason| Err(Error::invalid("schema", reason)))
}

fn is_schema(value: &Value) -> bool {
    value.is_object() || value.is_boolean()
}

fn fault_of(keywords: &Map<String, Value>, whole: &Value) -> Option<String> {
    if let Some(keyword) = CHANGE_SCOPE.iter().find(|keyword| keywords.contains_key(**keyword)) {
        return Some(format!(
            "{keyword} is not supported inside it; refer to its parts as in #/$defs/Line"
        ));
    }
    let Some(reference) = keywords.get("$ref")?.as_str() else {
        return Some("a $ref must be a string, such as #/$defs/Line".to_owned());
    };
    // An address can hold a password, so it is not quoted.
    if !reference.starts_with('#') {
        let reason = "a $ref points to another document, and none is fetched; copy that into $defs";
        return Some(reason.to_owned());
    }
    let fault = match follow(reference, whole) {
        None => "points to no schema inside it",
        Some(target) if applies_itself(target, whole) => "leads back to itself without end",
        Some(_) => return None,
    };
    Some(format!("the $ref {:?} {fault}", cut(reference, 80)))
}

fn follow<'w>(reference: &str, whole: &'w Value) -> Option<&'w Value> {
    let pointer = percent_decode_str(reference.strip_prefix('#')?).decode_utf8_lossy();
    whole.pointer(&pointer).filter(|target| is_schema(target))
}

/// Whether checking a value against `start` comes to check the same value against it again. A validator
/// would then never finish the document that has it.
fn applies_itself(start: &Value, whole: &Value) -> bool {
    let mut seen = HashSet::new();
    let mut open = vec![start];
    while let Some(schema) = open.pop() {
        let referred = schema["$ref"].as_str().and_then(|reference| follow(reference, whole));
        let lists = ["allOf", "anyOf", "oneOf"].map(|keyword| schema[keyword].as_array());
        let singles = ["not", "if", "then", "else"].map(|keyword| schema.get(keyword));
        for next in lists
            .into_iter()
            .flatten()
            .flatten()
            .chain(singles.into_iter().flatten())
            .chain(referred)
        {
            if std::ptr::eq(next, start) {
                return true;
            }
            if seen.insert(std::ptr::from_ref(next)) {
                open.push(next);
            }
        }
    }
    false
}

/// `schema` as it must be written at the JSON pointer `place` of another document.
pub(super) fn moved_to(place: &str, mut schema: Value) -> Value {
    if let Some(keywords) = schema.as_object_mut() {
        keywords.remove("$id");
        keywords.remove("$schema");
    }
    each_subschema(&mut schema, &mut |keywords| {
        if let Some(Value::String(reference)) = keywords.get_mut("$ref")
            && reference.starts_with('#')
        {
            reference.insert_str(1, place);
        }
    });
    schema
}

/// A schema for what fits one of `schemas`, if there are any.
pub(super) fn any_of(mut schemas: Vec<Value>) -> Option<Value> {
    if schemas.len() <= 1 {
        return schemas.pop();
    }
    let moved = |(index, schema)| moved_to(&format!("/anyOf/{index}"), schema);
    Some(json!({ "anyOf": Vec::from_iter(schemas.into_iter().enumerate().map(moved)) }))
}

/// The schema of the envelope that a model's event has around its `data`.
pub(super) fn of_model_event(name: &str, data: Value) -> Value {
    json!({
        "type": "object",
        "required": ["event", "ref", "sender", "data"],
        "properties": {
            "event": { "type": "string", "const": name },
            "ref": { "type": ["string", "null"], "description": "The URL of the record." },
            "sender": { "description": "Whose record it is, or null." },
            "data": moved_to("/properties/data", data),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_references_move_and_names_and_instances_stay() {
        let schema = |to: &str| {
            json!({
                "properties": { "$ref": { "$ref": to }, "enum": { "items": { "$ref": to } } },
                "allOf": [{ "$ref": to }],
                "examples": [{ "$ref": "#/$defs/a" }],
                "$defs": { "a": true },
            })
        };
        assert_eq!(moved_to("/x", schema("#/$defs/a")), schema("#/x/$defs/a"));
        assert!(standalone(schema("#/$defs/a")).is_ok());
    }

    #[test]
    fn what_points_outside_or_nowhere_is_refused() {
        for (schema, reason) in [
            (json!({ "items": { "$ref": "https://u:hush@example.com/a" } }), "none is fetched"),
            (json!({ "$ref": "file:///etc/passwd" }), "none is fetched"),
            (json!({ "$ref": "#/$defs/missing" }), "no schema"),
            (json!({ "$ref": "#anchor" }), "no schema"),
            (json!({ "items": { "$id": "https://example.com/", "$ref": "#" } }), "$id"),
            (
                json!({ "anyOf": [{ "$ref": "#/$defs/a" }], "$defs": { "a": { "$ref": "#" } } }),
                "without end",
            ),
            (json!([]), "give an object"),
        ] {
            let error = standalone(schema).unwrap_err().to_string();
            assert!(error.contains(reason) && !error.contains("hush"), "{error}");
        }
    }
}
