//! From the user's fields and methods to JSON.
//!
//! A macro cannot see which traits a type has. So its expansion calls a method on a wrapper behind
//! several references, and each trait here implements that method at another depth of reference.
//! The compiler takes the first whose bound the type meets ("autoref specialisation").

use std::fmt::Display;

use serde::Serialize;
use serde_json::Value;
use thorn_core::BoxError;
pub use thorn_core::internal::Payload;

pub type JsonResult = Result<Value, BoxError>;

/// A value as text: a string without its quotes, and nothing for null or the empty string.
pub(crate) fn plain_text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
        other => Some(other.to_string()),
    }
}

/// `(&&&&Json(value)).json()` uses `Serialize`, or else `Display`, or else whichever of the fallbacks
/// below is in scope.
pub struct Json<'a, T>(pub Option<&'a T>);

pub trait Serializes {
    fn json(&self) -> JsonResult;
}

impl<T: Serialize> Serializes for &&&Json<'_, T> {
    fn json(&self) -> JsonResult {
        Ok(thorn_core::to_value(self.0)?)
    }
}

pub trait Displays {
    fn json(&self) -> JsonResult;
}

impl<T: Display> Displays for &&Json<'_, T> {
    fn json(&self) -> JsonResult {
        Ok(self.0.map(T::to_string).into())
    }
}

/// The fallback for a key, whose text need only tell rows apart. Every key has `Debug`, since Diesel
/// requires it of bound values.
pub trait Debugs {
    fn json(&self) -> JsonResult;
}

impl<T: std::fmt::Debug> Debugs for &Json<'_, T> {
    fn json(&self) -> JsonResult {
        Ok(self.0.map(|value| format!("{value:?}")).into())
    }
}

/// The last fallback where a value may be left out. It fails at run time.
pub trait Opaque {
    fn json(&self) -> JsonResult;
}

impl<T> Opaque for Json<'_, T> {
    fn json(&self) -> JsonResult {
        Err(format!(
            "`{}` implements neither `Serialize` nor `Display`",
            std::any::type_name::<T>()
        )
        .into())
    }
}

/// The last fallback where a value is needed. Nothing is `Textual`, so it fails at compile time.
pub trait Needed<T> {
    fn json(&self) -> JsonResult
    where
        T: Textual;
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` implements neither `Serialize` nor `Display`",
    label = "an event needs this value as text"
)]
pub trait Textual {}

impl<T> Needed<T> for Json<'_, T> {
    fn json(&self) -> JsonResult {
        Opaque::json(self)
    }
}

/// Defaults for a model's optional methods. A model's own method of the same name takes precedence.
pub trait DefaultMethods {
    fn webhook_payload(&self) -> serde_json::Map<String, Value> {
        serde_json::Map::new()
    }

    fn webhook_headers(&self) {}
}

impl<M> DefaultMethods for M {}

/// The two values of `Via` in [`Method`]: whether it takes the related rows too.
pub struct Alone;
pub struct WithRelated;

#[diagnostic::on_unimplemented(
    message = "this method has the wrong parameters for a webhook model",
    note = "it takes `&self`, and may also take `related: &{R}`"
)]
pub trait Method<'a, M, R, Via> {
    type Output;

    fn call(self, row: &'a M, related: &'a R) -> Self::Output;
}

impl<'a, M: 'a, R, T, F: FnOnce(&'a M) -> T> Method<'a, M, R, Alone> for F {
    type Output = T;

    fn call(self, row: &'a M, _: &'a R) -> T {
        self(row)
    }
}

impl<'a, M: 'a, R: 'a, T, F: FnOnce(&'a M, &'a R) -> T> Method<'a, M, R, WithRelated> for F {
    type Output = T;

    fn call(self, row: &'a M, related: &'a R) -> T {
        self(row, related)
    }
}

/// `Returned(value).settled()` is the value, or its content if it is a `Result`.
pub struct Returned<T>(pub T);

impl<T, E: Into<BoxError>> Returned<Result<T, E>> {
    pub fn settled(self) -> Result<T, BoxError> {
        self.0.map_err(Into::into)
    }
}

pub trait Infallible<T> {
    fn settled(self) -> Result<T, BoxError>;
}

impl<T> Infallible<T> for Returned<T> {
    fn settled(self) -> Result<T, BoxError> {
        Ok(self.0)
    }
}

pub fn payload_of(returned: Result<impl Serialize, BoxError>) -> Result<Payload, BoxError> {
    Payload::new(&returned?)
}

pub fn value_of(returned: Result<impl Serialize, BoxError>) -> JsonResult {
    Ok(thorn_core::to_value(returned?)?)
}
