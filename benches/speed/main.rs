//! The benchmark of `docs/performance.md`. Run it with `scripts/bench`, which takes section names.
//!
//! It starts itself again as the receiver, as workers and as a relay.

mod build_time;
mod drains;
mod latency;
mod model;
mod report;
mod roles;
mod writes;

#[path = "../../tests/suite/support/database.rs"]
#[allow(dead_code)]
mod database;
#[path = "../../tests/suite/support/names.rs"]
mod names;

/// What the file that is shared with the tests expects to find.
mod support {
    pub use crate::database::Kind;
}

use self::database::Kind;
use self::report::Report;

type Section = (&'static str, fn(&mut Report));

/// It runs only when it is named, which keeps a whole run under 10 minutes.
const ON_REQUEST: &str = "million-sqlite";

const SECTIONS: [Section; 12] = [
    ("single", writes::single),
    ("writers", writes::writers),
    ("bulk", writes::bulk),
    ("variants", writes::variants),
    ("drain", drains::against_wrk),
    ("subscriptions", drains::many_subscriptions),
    ("million", |report| drains::million(report, Kind::Postgres, "PostgreSQL")),
    (ON_REQUEST, |report| drains::million(report, Kind::Sqlite, "SQLite")),
    ("series", drains::slow_series),
    ("others", drains::mariadb_and_broker),
    ("latency", latency::latency_and_idleness),
    ("build", build_time::fifty_models),
];

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    if roles::play(&arguments) {
        return;
    }
    let names = SECTIONS.map(|(name, _)| name);
    assert!(
        arguments.iter().all(|name| names.contains(&name.as_str())),
        "the sections are {names:?}"
    );
    let (mut report, began) = (Report::new(), std::time::Instant::now());
    for (name, run) in SECTIONS {
        if arguments.iter().any(|wanted| wanted == name)
            || arguments.is_empty() && name != ON_REQUEST
        {
            run(&mut report);
        }
    }
    let chart = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("performance.svg");
    std::fs::write(&chart, report.chart()).unwrap();
    println!("\nThat took {:.0?}. The chart is in {}.", began.elapsed(), chart.display());
}
