//! Filters, and the rest of the attribute. These record their events, and so also test `testing`.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;
use thorn_diesel::testing::Recorder;
use thorn_diesel::{Dispatcher, Route};

// As in many applications, so that each field's name is also a unit struct.
use self::samples::dsl::*;

diesel::table! {
    samples { id -> Integer, number -> Nullable<BigInt>, text -> Nullable<Text>, flag -> Nullable<Bool>, document -> Nullable<Json> }
}

/// Declares the model with an event for each test, plain and `now_`, named after its field,
/// operator and operand.
macro_rules! sample_model {
    ($($argument:ident $now_argument:ident $field:ident $operator:ident $now:ident [$($operand:tt)*] $key:literal;)*) => {
        const DECLARED: &[&str] = &[$(concat!(stringify!($field), " ", stringify!($operator), " ", $key)),*];

        #[webhook_model($(
            $argument = ModelEvent::new("case").filter($field.$operator($($operand)*)).subject(|_| format!("{} {} {}", stringify!($field), stringify!($operator), $key)),
            $now_argument = ModelEvent::new("case").filter($field.$now($($operand)*)).subject(|_| format!("{} {} {}", stringify!($field), stringify!($now), $key)),
        )*)]
        #[derive(Queryable, Selectable, Insertable, AsChangeset, Default)]
        #[diesel(treat_none_as_null = true)]
        struct Sample {
            id: i32,
            number: Option<i64>,
            text: Option<String>,
            flag: Option<bool>,
            document: Option<Value>,
        }
    };
}

#[rustfmt::skip]
sample_model! {
    on_0 on_now_0 number eq now_eq [5] "5";
    on_1 on_now_1 number ne now_ne [5] "5";
    on_2 on_now_2 number is now_is [5] "5";
    on_3 on_now_3 number is_not now_is_not [5] "5";
    on_4 on_now_4 number gt now_gt [5] "5";
    on_5 on_now_5 number gte now_gte [5] "5";
    on_6 on_now_6 number lt now_lt [5] "5";
    on_7 on_now_7 number lte now_lte [5] "5";
    on_8 on_now_8 text eq now_eq ["a"] r#""a""#;
    on_9 on_now_9 number eq now_eq [None] "null";
    on_10 on_now_10 number eq now_eq [true] "true";
    on_11 on_now_11 text eq now_eq [true] "true";
    on_12 on_now_12 flag eq now_eq [true] "true";
    on_13 on_now_13 document eq now_eq [true] "true";
    on_14 on_now_14 number eq now_eq [false] "false";
    on_15 on_now_15 text eq now_eq [false] "false";
    on_16 on_now_16 flag eq now_eq [false] "false";
    on_17 on_now_17 document eq now_eq [false] "false";
    on_18 on_now_18 text ne now_ne ["a"] r#""a""#;
    on_19 on_now_19 number ne now_ne [None] "null";
    on_20 on_now_20 number ne now_ne [true] "true";
    on_21 on_now_21 text ne now_ne [true] "true";
    on_22 on_now_22 flag ne now_ne [true] "true";
    on_23 on_now_23 document ne now_ne [true] "true";
    on_24 on_now_24 number ne now_ne [false] "false";
    on_25 on_now_25 text ne now_ne [false] "false";
    on_26 on_now_26 flag ne now_ne [false] "false";
    on_27 on_now_27 document ne now_ne [false] "false";
    on_28 on_now_28 text gt now_gt ["b"] r#""b""#;
    on_29 on_now_29 text gte now_gte ["b"] r#""b""#;
    on_30 on_now_30 text lt now_lt ["b"] r#""b""#;
    on_31 on_now_31 text lte now_lte ["b"] r#""b""#;
    on_32 on_now_32 document is now_is [None] "null";
    on_33 on_now_33 flag is now_is [true] "true";
    on_34 on_now_34 document is_not now_is_not [None] "null";
    on_35 on_now_35 flag is_not now_is_not [true] "true";
    on_36 on_now_36 number is_in now_in [[1, 2]] "[1,2]";
    on_37 on_now_37 text is_in now_in [[Some("a"), None]] r#"["a",null]"#;
    on_38 on_now_38 number not_in now_not_in [[1, 2]] "[1,2]";
    on_39 on_now_39 text not_in now_not_in [[Some("a"), None]] r#"["a",null]"#;
    on_40 on_now_40 document contains now_contains [2] "2";
    on_41 on_now_41 document contains now_contains ["b"] r#""b""#;
    on_42 on_now_42 text contains now_contains ["b"] r#""b""#;
    on_43 on_now_43 text startswith now_startswith ["ab"] r#""ab""#;
    on_44 on_now_44 text endswith now_endswith ["ab"] r#""ab""#;
}

/// The values in each field that can hold them.
fn samples_of(value: &Value) -> Vec<(&'static str, Sample)> {
    let all = [
        ("number", value.is_i64(), Sample { number: value.as_i64(), ..Sample::default() }),
        (
            "text",
            value.is_string(),
            Sample { text: value.as_str().map(Into::into), ..Sample::default() },
        ),
        ("flag", value.is_boolean(), Sample { flag: value.as_bool(), ..Sample::default() }),
        (
            "document",
            true,
            Sample {
                document: Some(value.clone()).filter(|value| !value.is_null()),
                ..Sample::default()
            },
        ),
    ];
    all.into_iter()
        .filter(|(_, fits, _)| *fits || value.is_null())
        .map(|(field, _, sample)| (field, sample))
        .collect()
}

fn recording(builder: thorn_diesel::Builder) -> (Thorn, Recorder, SqliteConnection) {
    let mut conn = SqliteConnection::establish(":memory:").unwrap();
    let tables = "CREATE TABLE samples (id INTEGER PRIMARY KEY, number BIGINT, text TEXT, flag BOOLEAN, document TEXT);
        CREATE TABLE parcels (code TEXT PRIMARY KEY, state TEXT NOT NULL, weight INTEGER NOT NULL, most INTEGER, city TEXT NOT NULL)";
    conn.batch_execute(tables).unwrap();
    let (thorn, events) = builder.recording().unwrap();
    (thorn, events, conn)
}

#[test]
fn every_case_that_was_put_to_python_thorn_follows_our_rule() {
    let (thorn, events, mut conn) = recording(Thorn::builder());
    let hooked = &mut thorn.on(&mut conn);
    thorn_diesel::insert_into(samples).values(Sample::default()).execute(hooked).unwrap();
    let mut checked = 0;
    for line in include_str!("filters.tsv").lines().filter(|line| !line.starts_with('#')) {
        let [operator, operand, holding, failing] =
            Vec::from_iter(line.split('\t')).try_into().unwrap();
        let cases = [(holding, true), (failing, false)]
            .into_iter()
            .flat_map(|(cases, holds)| cases.split_whitespace().map(move |case| (case, holds)));
        for (case, holds) in cases {
            let [old, new] = <[&str; 2]>::from(case.split_once('>').unwrap_or((case, case)))
                .map(|value| samples_of(&value.parse().unwrap()));
            let mut fields = 0;
            for (field, new) in &new {
                let key = format!(
                    "{field} {} {operand}",
                    if operator == "in" { "is_in" } else { operator }
                );
                if let Some((_, old)) = old.iter().find(|(other, _)| other == field).filter(|_| {
                    DECLARED.contains(&key.replace("now_in", "is_in").replace("now_", "").as_str())
                }) {
                    thorn_diesel::update(samples).set(old).execute(hooked).unwrap();
                    events.take();
                    thorn_diesel::update(samples).set(new).execute(hooked).unwrap();
                    assert_eq!(
                        events.take().iter().any(|event| event.subject.as_ref() == Some(&key)),
                        holds,
                        "{key} on {case}"
                    );
                    fields += 1;
                }
            }
            assert!(fields > 0, "no field can take {operator} {operand} on {case}");
            checked += 1;
        }
    }
    assert_eq!(checked, 421);
}

diesel::table! {
    parcels (code) { code -> Text, state -> Text, weight -> Integer, most -> Nullable<Integer>, city -> Text }
}

#[derive(Queryable, Selectable, Insertable)]
#[diesel(table_name = parcels)]
struct Address {
    city: String,
}

fn is_lighter(change: &Change<Parcel>) -> bool {
    change.old.is_some_and(|old| change.row.weight < old.weight)
}

const CLOSED: [&str; 2] = ["LOST", "DONE"];

#[webhook_model(
    on_create = ModelEvent::new("made").filter(state.now_eq("NEW")).filter(weight.changed()),
    on_delete = ModelEvent::new("dropped").filter(state.is_in(CLOSED)),
    on_either = ModelEvent::new("either").filter(state.eq("LOST") | weight.gt(9) & !address.city.startswith("O")),
    on_move = ModelEvent::new("moved").filter(address.city.changed()).series(address.city).sender_field(address.city),
    on_excess = ModelEvent::new("excess").filter(weight.now_gt(most)).reverse(model_reverser!("own", "fixed", weight)).reverser(own_reverser),
    on_shrink = ModelEvent::new("shrunk").filter(is_lighter),
    on_end = ModelEvent::new("ended").filter(state.now_eq("DONE") & (|change| change.row.most.is_some())).dispatches_on_change().dispatches_on_delete(),
    on_request = ModelEvent::new("requested"),
)]
#[derive(Queryable, Selectable, Insertable)]
struct Parcel {
    code: String,
    state: String,
    weight: i32,
    most: Option<i32>,
    #[diesel(embed)]
    address: Address,
}

fn own_reverser(route: &Route<'_>) -> Result<String, thorn_diesel::BoxError> {
    Ok(format!("urn:{}:{}", route.name(), route.args().join(":")))
}

impl Parcel {
    fn new() -> Self {
        Self {
            code: "p1".into(),
            state: "NEW".into(),
            weight: 1,
            most: Some(5),
            address: Address { city: "Oslo".into() },
        }
    }

    fn webhook_payload(&self) -> &str {
        &self.state
    }
}

#[test]
fn filters_combine_reach_into_structs_and_call_functions() {
    let (thorn, events, mut conn) = recording(Thorn::builder());
    let hooked = &mut thorn.on(&mut conn);
    thorn_diesel::insert_into(parcels::table).values(Parcel::new()).execute(hooked).unwrap();
    assert_eq!(events.assert_sent("made").subject.as_deref(), Some("parcels/p1"));
    let mut step = |state: &str, weight: i32, city: &str| {
        events.take();
        thorn_diesel::update(parcels::table)
            .set((parcels::state.eq(state), parcels::weight.eq(weight), parcels::city.eq(city)))
            .execute(hooked)
            .unwrap();
        events.names()
    };
    assert_eq!(step("NEW", 1, "Oslo"), [""; 0]);
    assert_eq!(step("NEW", 10, "Oslo"), ["excess"]);
    assert_eq!(
        (events.events()[0].reference.as_deref(), &events.events()[0].data),
        (Some("urn:own:fixed:10"), &json!("NEW"))
    );
    assert_eq!(step("NEW", 10, "Rome"), ["either", "moved"]);
    assert_eq!(
        [events.assert_sent("moved").series, events.assert_sent("moved").sender],
        [Some("Rome".into()), Some("Rome".to_owned())]
    );
    assert_eq!(step("LOST", 2, "Rome"), ["either", "shrunk"]);
    assert_eq!(step("DONE", 2, "Rome"), ["ended"]);
    events.take();
    thorn_diesel::delete(parcels::table).execute(hooked).unwrap();
    events.assert_names(&["dropped"]);
}

#[test]
fn events_are_found_by_field_by_name_and_by_iteration() {
    let events = Parcel::webhook_events();
    assert_eq!(
        ["on_move", "moved", "nothing"].map(|name| events.get(name).map(ModelEvent::name)),
        [Some("moved"), Some(events.on_move.name()), None]
    );
    assert_eq!(
        Vec::from_iter(events.into_iter().map(ModelEvent::name)),
        ["made", "dropped", "either", "moved", "excess", "shrunk", "ended", "requested"]
    );
}

#[test]
fn in_a_test_transaction_the_end_of_thorn_s_counts_as_the_commit() {
    let (sender, heard) = std::sync::mpsc::channel();
    let (thorn, events, mut conn) = recording(Thorn::builder().listen(
        AfterResourceChanged::of::<Parcel>().call(move |impact| sender.send(impact.action)),
    ));
    conn.test_transaction(|conn| {
        let lost = thorn.transaction(conn, |tx| {
            Event::new("lost").send((), tx).and(Err::<(), _>(diesel::NotFound.into()))
        });
        assert!(lost.is_err());
        thorn.transaction(conn, |tx| {
            thorn_diesel::insert_into(parcels::table).values(Parcel::new()).execute(tx)?;
            events.assert_not_sent("made");
            Ok::<_, thorn_diesel::Error>(())
        })
    });
    events.assert_names(&["made"]);
    assert_eq!(Vec::from_iter(heard.try_iter()), [Action::Create]);
    assert!(std::panic::catch_unwind(|| events.assert_sent("lost")).is_err());
}

#[test]
fn the_disabled_dispatcher_sends_nothing_and_needs_no_tables() {
    let ((_, _, mut conn), folder) = (recording(Thorn::builder()), tempfile::tempdir().unwrap());
    let builder = Thorn::builder().settings(Settings::default().dispatcher(Dispatcher::Disabled));
    let thorn = builder.connect(folder.path().join("empty.db").to_str().unwrap()).unwrap();
    thorn.send(&Event::new("a"), ()).unwrap();
    assert_eq!(
        thorn
            .transaction(&mut conn, |tx| thorn_diesel::insert_into(parcels::table)
                .values(Parcel::new())
                .execute(tx))
            .unwrap(),
        1
    );
    assert!(Thorn::builder().connect(":memory:").unwrap_err().to_string().contains("testing"));
}
