//! An event type as JSON: the body of `POST /catalog`, or what the flags of `thorn catalog set` give.

use jsonschema::{Draft, ValidationError};
use serde_json::Value;
use thorn_core::internal::standalone_schema;
use thorn_diesel::{Error, EventType, EventTypeInfo, Thorn, ThornError};

/// What the operator says of an event type. A part that is `None` stays as they have said it before,
/// and one that is null or empty is taken back.
#[allow(missing_docs)]
pub struct TypeInput {
    pub name: String,
    pub description: Option<String>,
    pub schema: Option<Value>,
    pub example: Option<Value>,
    pub internal: Option<bool>,
}

impl TypeInput {
    /// Checks that the schema is one and that the example fits it, and declares the type.
    pub async fn declare(self, thorn: &Thorn) -> Result<EventTypeInfo, Error> {
        let admin = thorn.admin();
        let (stored, earlier) = match admin.event_type(&self.name).await? {
            Some(stored) => {
                (stored, admin.declared_by_operator(&self.name).await?.unwrap_or_default())
            }
            None => Default::default(),
        };
        if self.internal == Some(false) && stored.fixed.contains(&"internal") {
            let reason = "the application keeps this type from owners; change it there";
            return Err(ThornError::invalid("internal", reason).into());
        }
        let of_application = stored.schema.filter(|_| stored.fixed.contains(&"schema"));
        let earlier_schema = earlier.schema.filter(|_| of_application.is_none());
        let schema = self.schema.or(earlier_schema).filter(|schema| !schema.is_null());
        let example = self.example.or(earlier.example).filter(|example| !example.is_null());
        if let Some(schema) = schema.clone().or(of_application) {
            check_schema(schema, example.as_ref())?;
        }

        let mut declared = EventType::new(self.name);
        let description = self.description.unwrap_or(earlier.description);
        if !description.is_empty() {
            declared = declared.description(description);
        }
        if let Some(schema) = schema {
            declared = declared.schema(schema);
        }
        if let Some(example) = example {
            declared = declared.example(example);
        }
        if self.internal.unwrap_or(earlier.internal) {
            declared = declared.internal();
        }
        thorn.declare_event_type_async(declared).await.map_err(|error| match error {
            Error::Thorn(ThornError::Invalid { field: "event", reason, .. }) => {
                ThornError::invalid("name", reason).into()
            }
            other => other,
        })
    }
}

/// Fails if `schema` is not a JSON Schema that stands alone, or if `example` does not fit it.
pub fn check_schema(schema: Value, example: Option<&Value>) -> Result<(), ThornError> {
    let schema = standalone_schema(schema)?;
    // Another crate of the program may have turned on the features that fetch.
    let options = jsonschema::options().with_draft(Draft::Draft202012).offline();
    let validator = options.build(&schema).map_err(|error| {
        ThornError::invalid(
            "schema",
            format!("it is no JSON Schema of draft 2020-12: {}", located(&error)),
        )
    })?;
    example.map_or(Ok(()), |example| validator.validate(example)).map_err(|error| {
        ThornError::invalid("example", format!("it does not fit the schema: {}", located(&error)))
    })
}

fn located(error: &ValidationError<'_>) -> String {
    let fault: String = error.to_string().chars().take(300).collect();
    match error.instance_path().to_string() {
        path if path.is_empty() => fault,
        path => format!("at {path}, {fault}"),
    }
}
