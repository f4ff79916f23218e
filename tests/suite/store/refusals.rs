//! Rows that the database refuses to store, or that cannot be read. Each must harm only itself.

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(an_answer_that_cannot_be_stored_holds_no_other_outcome_back);

impl Db {
    /// Makes each `INSERT` or `UPDATE` of a table fail if `condition` holds for its row `new`.
    pub fn refuse(&self, verb: &str, table: &str, condition: &str) {
        let head = format!("CREATE TRIGGER refuse BEFORE {verb} ON {table} FOR EACH ROW");
        self.run_verbatim(&match self.kind {
            Kind::Sqlite => format!("{head} WHEN {condition} BEGIN SELECT RAISE(ABORT, 'refused'); END"),
            Kind::Postgres => format!(
                "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused''; END';
                {head} WHEN ({condition}) EXECUTE FUNCTION refuse()"
            ),
            Kind::Mysql => {
                format!("{head} IF {condition} THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'refused'; END IF")
            }
        });
    }
}

/// A service whose database cannot hold a tick in `column`. On PostgreSQL its encoding has none.
pub fn without_ticks(
    kind: Kind,
    builder: Builder,
    verb: &str,
    table: &str,
    column: &str,
) -> Service {
    #[cfg(feature = "postgres")]
    if kind == Kind::Postgres {
        let (db, clock) = (Db::in_windows_1252(), Clock::new());
        db.run(&thorn_diesel::Migration::for_url(&db.url).unwrap().up);
        return Service { thorn: db.connect(builder.clock(clock.clone())), clock, db };
    }
    let service = Service::built(kind, builder);
    service.db.refuse(verb, table, &format!("new.{column} LIKE '%✓%'"));
    service
}

async fn an_answer_that_cannot_be_stored_holds_no_other_outcome_back(kind: Kind) {
    let builder = Thorn::builder().settings(settings());
    let service = without_ticks(kind, builder, "UPDATE", "thorn_deliveries", "success");
    let receiver = Receiver::new(|request, _| {
        Answer::Full(200, String::new(), if request.body == "7" { "ok ✓" } else { "ok" }.into())
    })
    .await;
    service.subscribe("*", &receiver);
    service.send_many(100, |_| Event::new("a"));
    service.work().await;
    assert_eq!((service.count(DeliveryState::Delivered), receiver.count()), (100, 100));
    let attempts = service.thorn.attempts(service.deliveries()[7].id).unwrap();
    assert_eq!(attempts[0].response.as_deref(), Some("ok \\u2713"));
}
