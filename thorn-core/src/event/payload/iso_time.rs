//! Writes the `time` crate's values in ISO 8601.
//!
//! That crate serialises them as tuples of numbers or, with one of its features, in a spelling of
//! its own. Serde shows a serialiser nothing that marks them, so this adapter goes by the type's
//! name. That also spares Thorn a dependency on the crate. The same adapter takes maps and structs
//! through `system_time`.

use chrono::{FixedOffset, NaiveDate, NaiveTime, SecondsFormat};
use serde::ser::{self, Serialize, Serializer};

use super::system_time;

/// `T`, with every `SystemTime` and value of the `time` crate inside it replaced by its ISO 8601 text.
pub(super) struct IsoTime<'a, T: ?Sized>(pub &'a T);

impl<T: Serialize + ?Sized> Serialize for IsoTime<'_, T> {
    fn serialize<S: Serializer>(&self, inner: S) -> Result<S::Ok, S::Error> {
        match time_type::<T>().and_then(|name| iso_8601(name, &numbers(self.0)?)) {
            Some(text) => inner.serialize_str(&text),
            None => self.0.serialize(Adapter { inner, human_readable: true }),
        }
    }
}

/// The last part of `T`'s name, if `T` is of the `time` crate or a pointer to such a type.
fn time_type<T: ?Sized>() -> Option<&'static str> {
    let mut name = std::any::type_name::<T>().trim_start_matches('&');
    if name.starts_with("alloc::") {
        let pointers = ["alloc::boxed::Box<", "alloc::sync::Arc<", "alloc::rc::Rc<"];
        name = pointers.iter().find_map(|pointer| name.strip_prefix(pointer)?.strip_suffix('>'))?;
    }
    name.strip_prefix("time::")?.rsplit("::").next()
}

/// The numbers that the `time` crate gives a serialiser that is not human-readable: the year and
/// the day of the year, then the time, then the offset, as far as the type has them.
fn numbers<T: Serialize + ?Sized>(value: &T) -> Option<Vec<i32>> {
    let compact = Adapter { inner: serde_json::value::Serializer, human_readable: false };
    serde_json::from_value(value.serialize(compact).ok()?).ok()
}

fn iso_8601(type_name: &str, numbers: &[i32]) -> Option<String> {
    let unsigned = |at: usize| u32::try_from(*numbers.get(at)?).ok();
    let date = || NaiveDate::from_yo_opt(*numbers.first()?, unsigned(1)?);
    let time = |at: usize| {
        NaiveTime::from_hms_nano_opt(
            unsigned(at)?,
            unsigned(at + 1)?,
            unsigned(at + 2)?,
            unsigned(at + 3)?,
        )
    };
    let zoned = |east: i32| {
        let at = date()?.and_time(time(2)?).and_local_timezone(FixedOffset::east_opt(east)?);
        Some(at.single()?.to_rfc3339_opts(SecondsFormat::AutoSi, true))
    };
    match (type_name, numbers) {
        ("Date", _) => Some(date()?.to_string()),
        ("Time", _) => Some(time(0)?.to_string()),
        ("PrimitiveDateTime" | "PlainDateTime", _) => Some(format!("{}T{}", date()?, time(2)?)),
        ("UtcDateTime", _) => zoned(0),
        ("OffsetDateTime", [.., hours, minutes, seconds]) => {
            zoned(hours * 3600 + minutes * 60 + seconds)
        }
        _ => None,
    }
}

/// Passes everything on to `inner`, with each nested value wrapped in [`IsoTime`].
struct Adapter<S> {
    inner: S,
    human_readable: bool,
}

/// A sequence, map or struct of the inner serialiser, whose members are wrapped likewise.
struct Members<S>(S);

macro_rules! scalars {
    ($($method:ident($($arg:ident: $type:ty),*);)*) => {$(
        fn $method(self, $($arg: $type),*) -> Result<S::Ok, S::Error> {
            self.inner.$method($($arg),*)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($arg:ident: $type:ty),*);)*) => {$(
        fn $method<T: Serialize + ?Sized>(self, $($arg: $type,)* value: &T) -> Result<S::Ok, S::Error> {
            self.inner.$method($($arg,)* &IsoTime(value))
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($arg:ident: $type:ty),*) -> $kind:ident;)*) => {$(
        type $kind = Members<S::$kind>;

        fn $method(self, $($arg: $type),*) -> Result<Self::$kind, S::Error> {
            self.inner.$method($($arg),*).map(Members)
        }
    )*};
}

impl<S: Serializer> Serializer for Adapter<S> {
    type Ok = S::Ok;
    type Error = S::Error;
    type SerializeMap = Members<system_time::Map<S>>;
    type SerializeStruct = Members<system_time::Struct<S>>;

    fn is_human_readable(&self) -> bool {
        self.human_readable
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap, S::Error> {
        system_time::Map::new(self.inner, len).map(Members)
    }

    fn serialize_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStruct, S::Error> {
        system_time::Struct::new(self.inner, name, len).map(Members)
    }

    scalars! {
        serialize_bool(v: bool); serialize_char(v: char); serialize_str(v: &str);
        serialize_i8(v: i8); serialize_i16(v: i16); serialize_i32(v: i32); serialize_i64(v: i64);
        serialize_u8(v: u8); serialize_u16(v: u16); serialize_u32(v: u32); serialize_u64(v: u64);
        serialize_i128(v: i128); serialize_u128(v: u128); serialize_f32(v: f32); serialize_f64(v: f64);
        serialize_bytes(v: &[u8]); serialize_none(); serialize_unit();
        serialize_unit_struct(name: &'static str);
        serialize_unit_variant(name: &'static str, index: u32, variant: &'static str);
    }

    wrappers! {
        serialize_some();
        serialize_newtype_struct(name: &'static str);
        serialize_newtype_variant(name: &'static str, index: u32, variant: &'static str);
    }

    compounds! {
        serialize_seq(len: Option<usize>) -> SerializeSeq;
        serialize_tuple(len: usize) -> SerializeTuple;
        serialize_tuple_struct(name: &'static str, len: usize) -> SerializeTupleStruct;
        serialize_tuple_variant(name: &'static str, index: u32, variant: &'static str, len: usize)
            -> SerializeTupleVariant;
        serialize_struct_variant(name: &'static str, index: u32, variant: &'static str, len: usize)
            -> SerializeStructVariant;
    }
}

macro_rules! members {
    ($($kind:ident: $($method:ident($($arg:ident: $type:ty)?))+;)*) => {$(
        impl<S: ser::$kind> ser::$kind for Members<S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($arg: $type,)? value: &T) -> Result<(), S::Error> {
                self.0.$method($($arg,)? &IsoTime(value))
            })+

            fn end(self) -> Result<S::Ok, S::Error> {
                self.0.end()
            }
        }
    )*};
}

members! {
    SerializeSeq: serialize_element();
    SerializeMap: serialize_key() serialize_value();
    SerializeTuple: serialize_element();
    SerializeStruct: serialize_field(key: &'static str);
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeStructVariant: serialize_field(key: &'static str);
}
