//! One series, whose every event is recorded before the next is sent.

use std::process::Command;

use crate::database::{Db, Kind};
use crate::drains::Site;
use crate::model::{Spread, add_backlog};
use crate::receiver::Receiver;
use crate::report::{Report, with_commas};
use crate::roles::number_in_output;

pub fn one_series(report: &Report) {
    let events = 2000 * report.scale;
    let receiver = &mut Receiver::plain();
    let site = Site::new(Kind::Postgres, receiver, 1);
    let drain = || {
        add_backlog(&site.db, &site.thorn, events, Spread::OneSeries);
        site.work(receiver, events, &[]).rate
    };
    let work = format!("One series of {}, PostgreSQL", with_commas(events));
    report.compare(&work, drain, "`pgbench`", || commit_rate(&site.db));
}

/// How often one connection can commit a prepared update of one row.
fn commit_rate(db: &Db) -> f64 {
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, "UPDATE posts SET state = 'DRAFT' WHERE id = 1;\n").unwrap();
    let mut pgbench = Command::new("pgbench");
    pgbench.args(["--no-vacuum", "--protocol=prepared", "--time=2", "--file"]).arg(script.path());
    number_in_output(pgbench.arg(&db.url), "tps = ")
}
