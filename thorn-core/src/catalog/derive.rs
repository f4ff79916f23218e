//! Schemas from Rust types.
//!
//! A macro cannot see whether a payload's type has a schema. Its expansion calls
//! `(&PayloadType::<T>::new()).payload_schema()`, for which the compiler takes [`HasSchema`] if it
//! can and else [`LacksSchema`].
#![allow(missing_docs)]

use std::marker::PhantomData;

use serde_json::Value;

pub type SchemaMaker = fn() -> Value;

pub struct PayloadType<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> PayloadType<T> {
    #[expect(clippy::new_without_default, reason = "only expansions call it")]
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

pub trait HasSchema {
    fn payload_schema(&self) -> Option<SchemaMaker>;
}

pub trait LacksSchema {
    fn payload_schema(&self) -> Option<SchemaMaker> {
        None
    }
}

impl<T: ?Sized> LacksSchema for &PayloadType<T> {}

#[cfg(feature = "schemars")]
mod with_schemars {
    use schemars::JsonSchema;
    use schemars::generate::SchemaSettings;
    use serde_json::{Value, json};

    use super::{HasSchema, PayloadType, SchemaMaker};
    use crate::catalog::EventType;
    use crate::catalog::schema::each_subschema;
    use crate::event::TypedEvent;
    use crate::event::payload::SYSTEM_TIME_MEMBERS;

    impl<T: JsonSchema + ?Sized> HasSchema for PayloadType<T> {
        fn payload_schema(&self) -> Option<SchemaMaker> {
            Some(schema_of::<T>)
        }
    }

    impl EventType {
        /// The type of a plain event, with the schema of the only payload that it can be sent with.
        pub fn of<T: JsonSchema + ?Sized>(event: &TypedEvent<T>) -> Self {
            Self::new(event.name()).payload::<T>()
        }

        /// Takes the schema from the payload's Rust type.
        pub fn payload<T: JsonSchema + ?Sized>(self) -> Self {
            self.with_payload(Some(schema_of::<T>))
        }
    }

    /// The schema of what Thorn writes for a `T`, which differs from serde's in a `SystemTime`.
    fn schema_of<T: JsonSchema + ?Sized>() -> Value {
        let generator = SchemaSettings::draft2020_12().for_serialize().into_generator();
        let mut schema = generator.into_root_schema_for::<T>().to_value();
        each_subschema(&mut schema, &mut |keywords| {
            if keywords.get("required") == Some(&json!(SYSTEM_TIME_MEMBERS)) {
                keywords.remove("required");
                keywords.remove("properties");
                keywords.insert("format".to_owned(), "date-time".into());
                let is_optional = keywords.get("type").is_some_and(Value::is_array);
                let kind = if is_optional { json!(["string", "null"]) } else { json!("string") };
                keywords.insert("type".to_owned(), kind);
            }
        });
        schema
    }
}
