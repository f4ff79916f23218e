//! The crash test: while events are written and delivered, processes are killed and frozen at random,
//! database connections fall silent, and other targets hang or refuse.
//!
//! `TEST_CRASH=long` makes it long, and `TEST_CRASH_SEED` changes its choices.

use std::collections::HashSet;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use thorn_diesel::{Error, Event, Retry, Subscription};

use crate::support::database::connected;
use crate::support::process::Process;
use crate::support::proxy::Proxy;
use crate::support::{Answer, Db, Kind, PATIENCE, Receiver, on_every_database, settings, until};

on_every_database!(nothing_is_lost_or_reordered_when_workers_are_killed_frozen_or_cut_off);

const PER_TRANSACTION: usize = 50;

const QUICK_SETTINGS: [(&str, &str); 5] = [
    ("THORN_LEASE", "2s"),
    ("THORN_DATABASE_TIMEOUT", "3s"),
    ("THORN_RETRY_DELAY", "20ms"),
    ("THORN_RETRY_BACKOFF", "1"),
    ("THORN_RETRY_MAX", "100"),
];

/// Longer than a lease and a deadline.
const BRIEF_FREEZE: Duration = Duration::from_secs(5);

struct Size {
    events: usize,
    series: usize,
    /// At each, a process is killed. At every third a worker is frozen too, and at the next the
    /// connections fall silent.
    steps: usize,
    seed: u64,
}

impl Size {
    fn from_env(events_if_long: usize) -> Self {
        let is_long = std::env::var("TEST_CRASH").is_ok_and(|size| size == "long");
        let (events, series, steps) =
            if is_long { (events_if_long, 1000, 50) } else { (3000, 100, 6) };
        let seed = std::env::var("TEST_CRASH_SEED").map_or(1, |seed| seed.parse().unwrap());
        Self { events, series, steps, seed }
    }
}

/// What the receiver has seen. Event `n` is in series `n % series`.
#[derive(Default)]
struct Tally {
    requests: usize,
    accepted: HashSet<usize>,
    out_of_order: usize,
    rolled_back: usize,
}

impl Tally {
    /// An event is out of order if it arrives before the one before it in its series was accepted.
    fn arrives(&mut self, n: usize, series: usize, is_accepted: bool) {
        self.requests += 1;
        let is_early = n.checked_sub(series).is_some_and(|before| !self.accepted.contains(&before));
        self.out_of_order += usize::from(is_early);
        if is_accepted {
            self.accepted.insert(n);
        }
    }
}

#[test]
fn an_event_that_is_sent_while_the_one_before_waits_for_a_retry_is_out_of_order() {
    let out_of_order = |requests: &[(usize, bool)]| {
        let mut tally = Tally::default();
        requests.iter().for_each(|&(n, is_accepted)| tally.arrives(n, 1, is_accepted));
        tally.out_of_order
    };
    assert_eq!(out_of_order(&[(0, false), (1, true), (0, true)]), 1);
    assert_eq!(out_of_order(&[(0, false), (0, true), (1, true), (0, true)]), 0);
}

/// It fails a tenth of its requests.
async fn receiver(size: &Size) -> (Receiver, Arc<Mutex<Tally>>) {
    let tally = Arc::new(Mutex::new(Tally::default()));
    let (shared, series) = (tally.clone(), size.series);
    let random = Mutex::new(fastrand::Rng::with_seed(size.seed));
    let receiver = Receiver::new(move |request, _| {
        let mut tally = shared.lock().unwrap();
        if request.event() == "job.undone" {
            tally.rolled_back += 1;
            return Answer::Status(200);
        }
        let is_accepted = random.lock().unwrap().u8(..10) != 0;
        tally.arrives(request.body.parse().unwrap(), series, is_accepted);
        Answer::Status(if is_accepted { 200 } else { 500 })
    });
    (receiver.await, tally)
}

/// Eight targets that hang and two that refuse, for events of their own.
async fn bad_neighbours(home: &Db) -> Receiver {
    let receiver = Receiver::new(|request, _| match request.path.contains("hangs") {
        true => Answer::After(Duration::from_secs(5)),
        false => Answer::Status(400),
    });
    let (receiver, thorn) = (receiver.await, home.thorn(settings()));
    for n in 0..10 {
        let url = format!("{}/{}/{n}", receiver.url, if n < 8 { "hangs" } else { "refuses" });
        thorn.subscribe(Subscription::webhook("noise", url)).unwrap();
    }
    receiver
}

/// Commits the events of the series that belong to `apps[index]`, and rolls others back between them.
fn write(apps: &[&Db], index: usize, size: &Size) {
    let (db, mut random) = (apps[index], fastrand::Rng::with_seed(size.seed + index as u64));
    let thorn = db.thorn(settings());
    let numbers =
        Vec::from_iter((0..size.events).filter(|n| n % size.series % apps.len() == index));
    let noise = Event::new("noise")
        .timeout(Duration::from_secs(2))
        .retry(Retry::schedule([Duration::from_millis(100); 2]));
    connected!(db.kind, &db.url, |conn| for batch in numbers.chunks(PER_TRANSACTION) {
        for name in (random.u8(..5) == 0).then_some("job.undone").into_iter().chain(["job.done"]) {
            let result = thorn.transaction(conn, |tx| {
                for n in batch {
                    Event::new(name).series(n % size.series).send(n, tx)?;
                }
                if random.u8(..5) == 0 {
                    noise.send((), tx)?;
                }
                match name {
                    "job.done" => Ok(()),
                    _ => Err(Error::from(diesel::result::Error::RollbackTransaction)),
                }
            });
            assert_eq!(result.is_ok(), name == "job.done", "{result:?}");
        }
    });
}

fn is_worker(command: &Command) -> bool {
    command.get_args().any(|argument| argument == "worker")
}

/// Runs `commands`, and at even steps of progress does harm and calls `also`. Subscriptions live in
/// `home`.
pub async fn run(apps: &[&Db], home: &Db, mut commands: Vec<Command>, also: impl Fn(usize)) {
    let has_broker = apps.len() > 1;
    let is_largest = home.kind == Kind::Postgres && !has_broker;
    let size = Size::from_env(if is_largest { 1_000_000 } else { 100_000 });
    let began = Instant::now();
    let (receiver, tally) = receiver(&size).await;
    apps.iter().for_each(|app| drop(app.thorn(settings())));
    home.thorn(settings()).subscribe(Subscription::webhook("job.*", &receiver.url)).unwrap();
    let target = home.number("SELECT id AS n FROM thorn_targets");
    let deliveries = format!("thorn_deliveries WHERE target_id = {target}");
    let neighbours = bad_neighbours(home).await;

    let mut proxy = None;
    if home.kind != Kind::Sqlite {
        let url = &proxy.insert(Proxy::to(&home.url).await).url;
        commands
            .iter_mut()
            .filter(|one| is_worker(one))
            .for_each(|one| _ = one.env("DATABASE_URL", url));
    }
    let workers = Vec::from_iter((0..commands.len()).filter(|index| is_worker(&commands[*index])));
    let mut processes = Vec::from_iter(
        commands.iter_mut().map(|command| Process::start(command.envs(QUICK_SETTINGS))),
    );
    // Nobody can take over SQLite's write lock, and a broker's queue only after its heartbeats.
    let longest_freeze =
        if home.kind == Kind::Sqlite || has_broker { BRIEF_FREEZE } else { 2 * PATIENCE };

    let reach = async |step| {
        let count = size.events * step / (size.steps + 1);
        let is_reached = || tally.lock().unwrap().accepted.len() >= count;
        until("more is delivered", || is_reached().then_some(())).await;
        receiver.forget();
    };
    let chaos = async {
        let mut random = fastrand::Rng::with_seed(size.seed);
        for step in 1..=size.steps {
            reach(step).await;
            let victim = random.usize(..processes.len());
            processes[victim] = Process::start(&mut commands[victim]);
            also(step);
            if step % 3 == 1 {
                let others = Vec::from_iter(workers.iter().filter(|index| **index != victim));
                let frozen = &processes[*others[random.usize(..others.len())]];
                frozen.signal("STOP");
                let _ = tokio::time::timeout(longest_freeze, reach(step + 1)).await;
                frozen.signal("CONT");
            } else if let Some(proxy) = proxy.as_ref().filter(|_| step % 3 == 2) {
                proxy.silence();
            }
        }
        reach(size.steps + 1).await;
        let unfinished = format!("{deliveries} AND state IN (0, 1, 3)");
        until("all is recorded", || (home.count(&unfinished) == 0).then_some(())).await;
    };
    let (runtime, size) = (tokio::runtime::Handle::current(), &size);
    tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            (0..apps.len()).for_each(|index| drop(scope.spawn(move || write(apps, index, size))));
            runtime.block_on(chaos);
        });
    });

    let Tally { requests, accepted, out_of_order, rolled_back } = &*tally.lock().unwrap();
    let lost = size.events - accepted.len();
    println!(
        "{:?}: {} events, {} kills, {requests} requests and {} to bad targets, {:.0?}: {lost} lost, \
         {rolled_back} rolled back but sent, {out_of_order} out of order",
        home.kind,
        size.events,
        size.steps,
        neighbours.count(),
        began.elapsed()
    );
    assert_eq!(
        (lost, *rolled_back, *out_of_order, home.count(&deliveries)),
        (0, 0, 0, size.events as i64)
    );
    assert!(neighbours.count() >= 10);
}

async fn nothing_is_lost_or_reordered_when_workers_are_killed_frozen_or_cut_off(kind: Kind) {
    let db = Db::new(kind);
    run(&[&db], &db, (0..3).map(|_| db.command(&["worker"])).collect(), |_| {}).await;
}
