//! Reads a payload into a handler's type, in which a `SystemTime` can take its ISO 8601 text.
//!
//! `SystemTime` itself accepts only serde's two numbers, so this adapter gives it those.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::de::value::MapDeserializer;
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::system_time::{MEMBERS, NAME};

/// Each way to take the buffered times for `SystemTime`s is tried only if there are at most this many.
const MAX_SEARCHED: u32 = 10;

pub(crate) fn read<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    let mut times = BufferedTimes::default();
    let error = loop {
        match read_with(json, &times) {
            Ok(value) => return Ok(value),
            Err(error) if times.learn_from(&error.to_string()) => {}
            Err(error) => break error,
        }
    };
    // A `SystemTime` may stand beside another type of time, from which its text does not tell it.
    let mut count = times.seen.get();
    let mut places = 1;
    while count <= MAX_SEARCHED && places < 1 << count {
        let times = BufferedTimes { places, ..BufferedTimes::default() };
        if let Ok(value) = read_with(json, &times) {
            return Ok(value);
        }
        count = count.max(times.seen.get());
        places += 1;
    }
    Err(error)
}

fn read_with<T: DeserializeOwned>(json: &[u8], times: &BufferedTimes) -> serde_json::Result<T> {
    times.seen.set(0);
    let mut parser = serde_json::Deserializer::from_slice(json);
    let value = T::deserialize(Adapter::new(&mut parser, times))?;
    parser.end().map(|()| value)
}

/// The strings that stand for a `SystemTime` inside a flattened struct or a tagged or untagged enum.
///
/// Serde copies those parts into a buffer before it knows their types, and reads on from there
/// without the adapter. Only its error then tells that a string was one.
#[derive(Default)]
struct BufferedTimes {
    named: HashSet<String>,
    /// Every time is taken for one, since an untagged enum does not say why it failed.
    all: bool,
    /// Or they go by their places among the buffered times, with a bit for each.
    places: u32,
    /// How many buffered times this try has met.
    seen: Cell<u32>,
}

impl BufferedTimes {
    /// Whether the error tells something new, so that another try may succeed.
    fn learn_from(&mut self, error: &str) -> bool {
        if error.starts_with("data did not match any variant of untagged enum") {
            return !std::mem::replace(&mut self.all, true);
        }
        error
            .strip_prefix("invalid type: string \"")
            .and_then(|rest| rest.split_once("\", expected struct SystemTime"))
            .is_some_and(|(text, _)| self.named.insert(text.to_owned()))
    }

    /// Whether the next buffered time, which has this text, is one of them.
    fn takes_next(&self, text: &str) -> bool {
        let place = self.seen.replace(self.seen.get().saturating_add(1));
        let is_at_place = self.places.checked_shr(place).is_some_and(|bits| bits & 1 == 1);
        self.all || is_at_place || self.named.contains(text)
    }
}

/// A deserialiser, or a visitor, seed or access of one. It passes everything on to `inner`, with each
/// nested one of these wrapped likewise.
struct Adapter<'t, T> {
    inner: T,
    times: &'t BufferedTimes,
    /// Whether `inner` is the visitor of a `SystemTime`.
    wants_time: bool,
}

impl<'t, T> Adapter<'t, T> {
    fn new(inner: T, times: &'t BufferedTimes) -> Self {
        Self { inner, times, wants_time: false }
    }

    /// The members of the `SystemTime` that `text` stands for, if this visitor is to get them.
    fn time_members(
        &self,
        text: &str,
    ) -> Option<impl Iterator<Item = (&'static str, u64)> + use<T>> {
        let is_buffer = || std::any::type_name::<T>().contains("::ContentVisitor");
        if !(self.wants_time || is_buffer()) {
            return None;
        }
        let time: DateTime<Utc> = text.parse().ok()?;
        if !(self.wants_time || self.times.takes_next(text)) {
            return None;
        }
        let numbers = [time.timestamp().try_into().ok()?, time.timestamp_subsec_nanos().into()];
        Some(MEMBERS.into_iter().zip(numbers))
    }
}

macro_rules! with_visitor {
    ($($method:ident($($arg:ident: $type:ty),*);)*) => {$(
        fn $method<V: Visitor<'de>>(self, $($arg: $type,)* visitor: V) -> Result<V::Value, Self::Error> {
            self.inner.$method($($arg,)* Adapter::new(visitor, self.times))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Adapter<'_, D> {
    type Error = D::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let visitor = Adapter::new(visitor, self.times);
        if name == NAME && fields == MEMBERS {
            return self.inner.deserialize_any(Adapter { wants_time: true, ..visitor });
        }
        self.inner.deserialize_struct(name, fields, visitor)
    }

    with_visitor! {
        deserialize_any(); deserialize_bool(); deserialize_char(); deserialize_str(); deserialize_string();
        deserialize_i8(); deserialize_i16(); deserialize_i32(); deserialize_i64(); deserialize_i128();
        deserialize_u8(); deserialize_u16(); deserialize_u32(); deserialize_u64(); deserialize_u128();
        deserialize_f32(); deserialize_f64(); deserialize_bytes(); deserialize_byte_buf();
        deserialize_option(); deserialize_unit(); deserialize_seq(); deserialize_map();
        deserialize_identifier(); deserialize_ignored_any();
        deserialize_unit_struct(name: &'static str);
        deserialize_newtype_struct(name: &'static str);
        deserialize_tuple(len: usize);
        deserialize_tuple_struct(name: &'static str, len: usize);
        deserialize_enum(name: &'static str, variants: &'static [&'static str]);
    }
}

macro_rules! scalars {
    ($($method:ident($($arg:ident: $type:ty)?);)*) => {$(
        fn $method<E: Error>(self, $($arg: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($arg)?)
        }
    )*};
}

macro_rules! strings {
    ($($method:ident($type:ty);)*) => {$(
        fn $method<E: Error>(self, text: $type) -> Result<V::Value, E> {
            match self.time_members(text) {
                Some(members) => self.inner.visit_map(MapDeserializer::new(members)),
                None => self.inner.$method(text),
            }
        }
    )*};
}

macro_rules! nested {
    ($($method:ident($kind:ident);)*) => {$(
        fn $method<A: $kind<'de>>(self, nested: A) -> Result<V::Value, A::Error> {
            self.inner.$method(Adapter::new(nested, self.times))
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Adapter<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    // The calls that serde_json makes.
    scalars! {
        visit_bool(v: bool); visit_none(); visit_unit(); visit_f32(v: f32); visit_f64(v: f64);
        visit_i64(v: i64); visit_i128(v: i128); visit_u64(v: u64); visit_u128(v: u128);
        visit_string(v: String); visit_bytes(v: &[u8]); visit_borrowed_bytes(v: &'de [u8]);
    }

    strings! {
        visit_str(&str); visit_borrowed_str(&'de str);
    }

    nested! {
        visit_some(Deserializer); visit_newtype_struct(Deserializer);
        visit_seq(SeqAccess); visit_map(MapAccess); visit_enum(EnumAccess);
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Adapter<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.inner.deserialize(Adapter::new(deserializer, self.times))
    }
}

macro_rules! with_seed {
    ($($method:ident -> $value:ty;)*) => {$(
        fn $method<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<$value, A::Error> {
            self.inner.$method(Adapter::new(seed, self.times))
        }
    )*};
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Adapter<'_, A> {
    type Error = A::Error;

    with_seed! {
        next_element_seed -> Option<S::Value>;
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Adapter<'_, A> {
    type Error = A::Error;

    with_seed! {
        next_key_seed -> Option<S::Value>;
        next_value_seed -> S::Value;
    }
}

impl<'de, 't, A: EnumAccess<'de>> EnumAccess<'de> for Adapter<'t, A> {
    type Error = A::Error;
    type Variant = Adapter<'t, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, content) = self.inner.variant_seed(seed)?;
        Ok((name, Adapter::new(content, self.times)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Adapter<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(Adapter::new(seed, self.times))
    }

    with_visitor! {
        tuple_variant(len: usize);
        struct_variant(fields: &'static [&'static str]);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use serde::{Deserialize, Serialize};
    use serde_json::value::RawValue;
    use serde_json::{Value, json};

    use super::*;
    use crate::event::payload::Payload;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::new(seconds, 123_456_789)
    }

    /// Both as it is written now, and in serde's own form, which a waiting event may have.
    #[track_caller]
    fn assert_comes_back<T: Serialize + DeserializeOwned + PartialEq + fmt::Debug>(value: T) {
        let text = Payload::new(&value).unwrap().into_text();
        assert!(!text.contains("since_epoch"), "{text}");
        assert_eq!(read::<T>(text.as_bytes()).unwrap(), value);
        assert_eq!(read::<T>(&serde_json::to_vec(&value).unwrap()).unwrap(), value);
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Span {
        from: SystemTime,
        to: Option<SystemTime>,
    }

    #[test]
    fn a_system_time_comes_back_at_any_depth() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        enum Moment {
            Never,
            At(SystemTime),
            Between(SystemTime, SystemTime),
            During { span: Span },
        }
        let span = Span { from: at(4), to: Some(at(400_000_000_000)) };
        assert_comes_back(UNIX_EPOCH);
        assert_comes_back(BTreeMap::from([(7, (at(1), u128::MAX, 0.1_f32))]));
        assert_comes_back(vec![
            Moment::Never,
            Moment::At(at(1)),
            Moment::Between(at(2), at(3)),
            Moment::During { span },
        ]);
    }

    #[test]
    fn a_system_time_comes_back_from_what_serde_buffers_and_other_times_stay_text() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "kind")]
        enum Tagged {
            Booked {
                #[serde(flatten)]
                span: Span,
                seen: DateTime<Utc>,
            },
        }
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Untagged {
            Count(u8),
            Span(Span),
        }
        let span = || Span { from: at(1), to: Some(at(2)) };
        assert_comes_back(Tagged::Booked { span: span(), seen: at(3).into() });
        assert_comes_back((Untagged::Span(span()), json!("1970-01-01T00:00:01.123456789Z")));
    }

    #[test]
    fn a_buffered_system_time_comes_back_beside_another_time() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Untagged {
            Both { due: DateTime<Utc>, at: SystemTime },
            Count(u8),
        }
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "kind")]
        enum Tagged {
            Both { at: SystemTime, due: DateTime<Utc> },
        }
        assert_comes_back([1, 2].map(|due| Untagged::Both { due: at(due).into(), at: at(1) }));
        assert_comes_back(Tagged::Both { at: at(1), due: at(1).into() });
    }

    #[test]
    fn all_else_is_read_as_serde_json_reads_it() {
        let json = br#"{"n": 1.10, "at": "2030-03-17T17:46:40Z"}"#;
        assert_eq!(read::<Box<RawValue>>(json).unwrap().get().as_bytes(), json);
        assert_eq!(read::<Value>(json).unwrap()["at"], "2030-03-17T17:46:40Z");
        for unfit in [r#""noon""#, r#""1969-12-31T00:00:00Z""#, "[1, 2] 3"] {
            assert_eq!(
                read::<SystemTime>(unfit.as_bytes()).unwrap_err().to_string(),
                serde_json::from_str::<SystemTime>(unfit).unwrap_err().to_string(),
            );
        }
    }
}
