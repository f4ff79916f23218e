//! A captured model that a `Thorn` was not told of. Each test has a model of its own, since the list of
//! models and the log belong to the whole process.

use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::support::log::Log;
use crate::support::{Db, Kind, on_every_database, settings};

on_every_database!(check_triggers_names_a_forgotten_model_if_its_table_is_there);

macro_rules! captured {
    ($model:ident, $table:ident, $event:expr) => {
        diesel::table! { $table { id -> Integer, label -> Text } }

        #[webhook_model(on_create = ModelEvent::new($event), capture = triggers)]
        #[derive(Queryable, Selectable)]
        #[diesel(table_name = $table)]
        struct $model {
            id: i32,
            label: String,
        }
    };
}

fn name_that_is_not_ready() -> &'static str {
    panic!("a report must not build the events of a model that was never used")
}

captured!(Crate, crates, name_that_is_not_ready());
captured!(Barrel, barrels, "barrel.made");
captured!(Sack, sacks, "sack.made");
captured!(Chest, chests, "chest.made");

fn with_table(name: &str) -> Db {
    let db = Db::new(Kind::Sqlite);
    db.run(&format!("CREATE TABLE {name} (id INTEGER PRIMARY KEY, label TEXT NOT NULL)"));
    db
}

async fn check_triggers_names_a_forgotten_model_if_its_table_is_there(kind: Kind) {
    let db = Db::new(kind);
    let thorn = db.thorn(settings());
    assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
    // Without the model's columns, it is another table of the same name.
    db.run("CREATE TABLE crates (id INTEGER PRIMARY KEY)");
    assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);

    db.run("ALTER TABLE crates ADD COLUMN label TEXT");
    let [fault] = thorn.check_triggers().unwrap().try_into().unwrap();
    assert!(fault.contains("no events for crates; add `.model::<Crate>()`"), "{fault}");
}

#[tokio::test(flavor = "multi_thread")]
async fn install_triggers_and_a_starting_worker_log_a_forgotten_model_and_go_on() {
    let (log, db) = (Log::start(), with_table("barrels"));
    let thorn = db.thorn(settings());
    thorn.install_triggers().unwrap();
    assert_eq!(log.lines_with(".model::<Barrel>()").len(), 1);
    thorn.worker().run_until_idle().await.unwrap();
    let lines = log.lines_with(".model::<Barrel>()");
    assert!(lines.len() == 2 && lines.iter().all(|line| line.contains("ERROR")), "{lines:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_that_another_thorn_has_is_only_warned_of() {
    let (log, own, archive) = (Log::start(), with_table("sacks"), with_table("sacks"));
    let thorn = own.connect(Thorn::builder().model::<Sack>());
    thorn.install_triggers().unwrap();
    assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
    assert_eq!(log.lines_with(".model::<Sack>()"), [""; 0]);

    assert_eq!(archive.thorn(settings()).check_triggers().unwrap(), [""; 0]);
    let [line] = log.lines_with(".model::<Sack>()").try_into().unwrap();
    assert!(line.contains("WARN"), "{line}");
}

/// The same table, as another program has it.
mod elsewhere {
    use super::*;

    captured!(OtherChest, chests, "chest.made");

    pub fn install_triggers(db: &Db) {
        db.connect(Thorn::builder().model::<OtherChest>()).install_triggers().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_lacks_the_model_of_installed_triggers_warns() {
    let (log, db) = (Log::start(), with_table("chests"));
    elsewhere::install_triggers(&db);
    let thorn = db.thorn(settings());
    thorn.worker().run_until_idle().await.unwrap();
    let [line] = log.lines_with(".model::<Chest>()").try_into().unwrap();
    assert!(line.contains("WARN"), "{line}");
    assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
}

#[cfg(feature = "postgres")]
mod in_a_schema {
    use super::*;

    diesel::table! {
        #[sql_name = "Old Jars"]
        cellar.jars { id -> Integer }
    }

    #[webhook_model(on_create = ModelEvent::new("jar.made"), capture = triggers)]
    #[derive(Queryable, Selectable)]
    struct Jar {
        id: i32,
    }

    #[test]
    fn a_table_is_found_by_its_schema_and_sql_name_even_while_it_is_locked() {
        let db = Db::new(Kind::Postgres);
        let thorn = db.thorn(settings());
        db.run(r#"CREATE TABLE "Old Jars" (id INTEGER PRIMARY KEY); CREATE SCHEMA cellar"#);
        assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
        db.run(r#"ALTER TABLE "Old Jars" SET SCHEMA cellar"#);
        let _migration = db.hold(r#"LOCK TABLE cellar."Old Jars""#);
        assert!(thorn.check_triggers().unwrap()[0].contains(".model::<Jar>()"));
    }
}
