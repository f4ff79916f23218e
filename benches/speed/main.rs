//! The benchmark of `docs/performance.md`. Run it with `scripts/bench`, which takes section names.
//!
//! It starts itself again as the receiver, as workers and as a relay.

mod build_time;
mod bulk;
mod by_hand;
mod distance;
mod drains;
mod latency;
mod model;
mod receiver;
mod report;
mod roles;
mod rounds;
mod series;
mod tenants;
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

type Section = (&'static str, fn(&Report));

/// The sections whose work `--tenfold` multiplies.
const SIZED: [Section; 6] = [
    ("distance", distance::transaction),
    ("bulk", bulk::update),
    ("drain", drains::against_wrk),
    ("tenants", tenants::slow_receivers),
    ("series", series::one_series),
    ("neighbour", latency::beside_a_drain),
];

const OTHERS: [Section; 8] = [
    ("single", writes::single),
    ("writers", writes::writers),
    ("variants", writes::variants),
    ("subscriptions", drains::many_subscriptions),
    ("others", drains::mariadb_and_broker),
    ("latency", latency::from_write_to_receipt),
    ("idle", latency::idle_workers),
    ("build", build_time::fifty_models),
];

/// These take minutes each, and so run only when they are named.
const ON_REQUEST: [Section; 2] = [
    ("million", |report| drains::million(report, Kind::Postgres, "PostgreSQL")),
    ("million-sqlite", |report| drains::million(report, Kind::Sqlite, "SQLite")),
];

fn main() {
    let (flags, names): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|argument| argument.starts_with("--"));
    if roles::play(&names) {
        return;
    }
    rlimit::increase_nofile_limit(1 << 20).unwrap();
    let has_flag = |flag: &str| flags.iter().any(|given| given == flag);
    let sections = match (names.is_empty(), has_flag("--tenfold")) {
        (false, _) => names.iter().map(|name| section(name)).collect(),
        (true, true) => SIZED.to_vec(),
        (true, false) => [SIZED.as_slice(), &OTHERS].concat(),
    };
    let began = std::time::Instant::now();
    let report = Report::begin(if has_flag("--tenfold") { 10 } else { 1 }, has_flag("--quick"));
    for (_, run) in sections {
        run(&report);
    }
    println!("\nThat took {:.0?}.", began.elapsed());
}

fn section(wanted: &str) -> Section {
    let all = [SIZED.as_slice(), &OTHERS, &ON_REQUEST].concat();
    let names = Vec::from_iter(all.iter().map(|(name, _)| *name));
    let found = all.iter().find(|(name, _)| *name == wanted);
    *found.unwrap_or_else(|| panic!("the sections are {names:?}"))
}
