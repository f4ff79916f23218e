//! What the filter operators mean. The attribute macro turns each operator into one call.
//!
//! A field arrives as `Option<&T>`, whether or not its column is nullable.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use serde::Serialize;
use serde_json::Value;

/// A field type that `eq(true)` and `eq(false)` can test: zero and empty are false.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` cannot be tested for truth",
    label = "compare the field with a value of its own type, or implement `Truthy` for it"
)]
pub trait Truthy {
    /// Whether the value counts as true.
    fn is_truthy(&self) -> bool;
}

macro_rules! true_unless_default {
    ($($type:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl Truthy for $type {
            fn is_truthy(&self) -> bool {
                *self != <$type>::default()
            }
        }
    )*};
}
true_unless_default!(bool i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize f32 f64 String);

macro_rules! true_unless_empty {
    ($($type:ident<$($param:ident),*>)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($param),*> Truthy for $type<$($param),*> {
            fn is_truthy(&self) -> bool {
                !self.is_empty()
            }
        }
    )*};
}
true_unless_empty!(Vec<T> BTreeSet<T> HashSet<T, S> BTreeMap<K, V> HashMap<K, V, S>);

#[diagnostic::do_not_recommend]
impl Truthy for Value {
    fn is_truthy(&self) -> bool {
        match self {
            Value::Null => false,
            Value::Bool(value) => *value,
            Value::Number(number) => number.as_f64() != Some(0.0),
            Value::String(text) => !text.is_empty(),
            Value::Array(items) => !items.is_empty(),
            Value::Object(members) => !members.is_empty(),
        }
    }
}

/// An operand that a field of type `T` can equal.
#[diagnostic::on_unimplemented(
    message = "a field of type `{T}` cannot be compared with `{Self}`",
    label = "give an operand of the field's type"
)]
pub trait Equals<T> {
    /// Whether `field` is this value.
    fn equals(&self, field: &T) -> bool;
}

#[diagnostic::do_not_recommend]
impl<T: PartialEq<O>, O> Equals<T> for O {
    fn equals(&self, field: &T) -> bool {
        field == self
    }
}

/// An operand that a field of type `T` can be above or below.
#[diagnostic::on_unimplemented(
    message = "a field of type `{T}` cannot be ordered against `{Self}`",
    label = "give an operand of the field's type, which must be `PartialOrd`"
)]
pub trait Orders<T> {
    /// Where `field` lies in relation to this value.
    fn order_of(&self, field: &T) -> Option<Ordering>;
}

#[diagnostic::do_not_recommend]
impl<T: PartialOrd> Orders<T> for T {
    fn order_of(&self, field: &T) -> Option<Ordering> {
        field.partial_cmp(self)
    }
}

#[diagnostic::do_not_recommend]
impl Orders<String> for &str {
    fn order_of(&self, field: &String) -> Option<Ordering> {
        Some(field.as_str().cmp(self))
    }
}

/// An operand that a string field of type `T` can start or end with.
#[diagnostic::on_unimplemented(
    message = "a field of type `{T}` cannot start or end with `{Self}`",
    label = "both the field and the operand must be strings"
)]
pub trait Affix<T> {
    /// The field and the operand as strings.
    fn texts<'a>(&'a self, field: &'a T) -> (&'a str, &'a str);
}

#[diagnostic::do_not_recommend]
impl<T: AsRef<str>, O: AsRef<str>> Affix<T> for O {
    fn texts<'a>(&'a self, field: &'a T) -> (&'a str, &'a str) {
        (field.as_ref(), self.as_ref())
    }
}

/// An operand that a field of type `T` can contain.
///
/// `Case` differs between the impls for `Vec<T>` and `Vec<Option<T>>`, which would otherwise
/// overlap.
#[diagnostic::on_unimplemented(
    message = "a field of type `{T}` cannot contain `{Self}`",
    label = "`contains` takes a substring, an element of a collection, or a key"
)]
pub trait Within<T, Case> {
    /// Whether `field` has this substring, element or key.
    fn is_within(&self, field: &T) -> bool;
}

macro_rules! within {
    ($(
        <$($param:ident),*> $type:ty as $case:ty where ($($bound:tt)*)
        |$field:ident, $operand:ident| $test:expr;
    )*) => {$(
        #[diagnostic::do_not_recommend]
        impl<O, $($param),*> Within<$type, $case> for O where $($bound)* {
            fn is_within(&self, $field: &$type) -> bool {
                let $operand = self;
                $test
            }
        }
    )*};
}

within! {
    <> String as () where (O: AsRef<str>) |text, part| text.contains(part.as_ref());
    <T> Vec<T> as () where (T: PartialEq<O>) |items, item| items.iter().any(|i| i == item);
    // Diesel reads a PostgreSQL array as a vector of options.
    <T> Vec<Option<T>> as Option<()> where (T: PartialEq<O>)
        |items, item| items.iter().flatten().any(|i| i == item);
    <T> BTreeSet<T> as () where (T: PartialEq<O>) |items, item| items.iter().any(|i| i == item);
    <T, S> HashSet<T, S> as () where (T: PartialEq<O>) |items, item| items.iter().any(|i| i == item);
    <K, V> BTreeMap<K, V> as () where (K: PartialEq<O>) |map, key| map.keys().any(|k| k == key);
    <K, V, S> HashMap<K, V, S> as () where (K: PartialEq<O>) |map, key| map.keys().any(|k| k == key);
    <> Value as () where (O: Serialize)
        |json, part| serde_json::to_value(part).is_ok_and(|part| json_contains(json, &part));
}

fn json_contains(json: &Value, part: &Value) -> bool {
    match (json, part) {
        (Value::Array(items), item) => items.contains(item),
        (Value::Object(members), Value::String(key)) => members.contains_key(key),
        (Value::String(text), Value::String(part)) => text.contains(part),
        _ => false,
    }
}

/// `eq(true)` and `eq(false)`.
pub fn has_truth<T: Truthy>(field: Option<&T>, truth: bool) -> bool {
    field.is_some_and(T::is_truthy) == truth
}

/// `changed()`.
pub fn differ<T: PartialEq>(old: Option<&T>, new: Option<&T>) -> bool {
    old != new
}

/// `eq` and `is`.
pub fn equals<T, O: Equals<T>>(field: Option<&T>, operand: &O) -> bool {
    field.is_some_and(|field| operand.equals(field))
}

/// `gt`, `gte`, `lt` and `lte`, with the matching test of [`Ordering`].
pub fn ordered<T, O: Orders<T>>(
    field: Option<&T>,
    operand: &O,
    test: fn(Ordering) -> bool,
) -> bool {
    field.and_then(|field| operand.order_of(field)).is_some_and(test)
}

/// `is_in`, when the operands are not written out in the attribute.
pub fn among<T, O: Equals<T>>(field: Option<&T>, operands: &[O]) -> bool {
    operands.iter().any(|operand| equals(field, operand))
}

/// `contains`.
pub fn contains<T, Case, O: Within<T, Case>>(field: Option<&T>, operand: &O) -> bool {
    field.is_some_and(|field| operand.is_within(field))
}

/// `startswith`.
pub fn starts_with<T, O: Affix<T>>(field: Option<&T>, operand: &O) -> bool {
    field.map(|field| operand.texts(field)).is_some_and(|(text, start)| text.starts_with(start))
}

/// `endswith`.
pub fn ends_with<T, O: Affix<T>>(field: Option<&T>, operand: &O) -> bool {
    field.map(|field| operand.texts(field)).is_some_and(|(text, end)| text.ends_with(end))
}

/// A field that `is(None)` makes sense of.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` is never `None`",
    label = "only a nullable field can be compared with `None`"
)]
pub trait Nullable {}

#[diagnostic::do_not_recommend]
impl<T> Nullable for Option<T> {}

/// Compiles only for a nullable field.
pub fn nullable(_: &impl Nullable) {}

/// A field on its way to `Option<&T>`: `Field(&row.x).present()` unwraps an `Option` if it is one.
pub struct Field<'a, T>(pub &'a T);

impl<'a, T> Field<'a, Option<T>> {
    /// The value of a nullable field. Being inherent, this wins over [`Required::present`].
    pub fn present(self) -> Option<&'a T> {
        self.0.as_ref()
    }
}

/// `present` for the fields that are not an `Option`.
pub trait Required<'a, T> {
    /// The field's value.
    fn present(self) -> Option<&'a T>;
}

impl<'a, T> Required<'a, T> for Field<'a, T> {
    fn present(self) -> Option<&'a T> {
        Some(self.0)
    }
}
