//! The crash test: processes are killed at random while events are written and delivered.
//!
//! With `TEST_CRASH=long` it has 100,000 events and 50 kills. `TEST_CRASH_SEED` changes its choices.

use std::collections::{HashMap, HashSet};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use thorn_diesel::{Error, Event, Subscription};

use crate::support::database::connected;
use crate::support::process::Process;
use crate::support::{Answer, Db, Kind, Receiver, on_every_database, settings, until};

on_every_database!(nothing_is_lost_or_reordered_when_workers_are_killed);

const PER_TRANSACTION: usize = 50;

struct Size {
    events: usize,
    series: usize,
    kills: usize,
    seed: u64,
}

impl Size {
    fn from_env() -> Self {
        let (events, series, kills) =
            if std::env::var("TEST_CRASH").is_ok_and(|size| size == "long") {
                (100_000, 1000, 50)
            } else {
                (3000, 100, 6)
            };
        Self {
            events,
            series,
            kills,
            seed: std::env::var("TEST_CRASH_SEED").map_or(1, |seed| seed.parse().unwrap()),
        }
    }
}

/// What the receiver has seen. Event `n` is in series `n % series`.
#[derive(Default)]
struct Tally {
    arrived: HashSet<usize>,
    accepted: HashSet<usize>,
    next: HashMap<usize, usize>,
    out_of_order: usize,
    rolled_back: usize,
}

/// It fails a tenth of its requests.
async fn receiver(size: &Size) -> (Receiver, Arc<Mutex<Tally>>) {
    let (tally, series, random) = (
        Arc::new(Mutex::new(Tally::default())),
        size.series,
        Mutex::new(fastrand::Rng::with_seed(size.seed)),
    );
    let shared = tally.clone();
    let receiver = Receiver::new(move |request, _| {
        let (mut tally, n) = (shared.lock().unwrap(), request.body.parse::<usize>().unwrap());
        if request.event() == "undone" {
            tally.rolled_back += 1;
            return Answer::Status(200);
        }
        if tally.arrived.insert(n) {
            let expected = tally.next.insert(n % series, n + series).unwrap_or(n % series);
            tally.out_of_order += usize::from(n != expected);
        }
        if random.lock().unwrap().u8(..10) == 0 {
            return Answer::Status(500);
        }
        tally.accepted.insert(n);
        Answer::Status(200)
    });
    (receiver.await, tally)
}

/// Commits the events of the series that belong to `apps[index]`, and rolls others back between them.
fn write(apps: &[&Db], index: usize, size: &Size) {
    let (db, mut random) = (apps[index], fastrand::Rng::with_seed(size.seed + index as u64));
    let (thorn, numbers) = (
        db.thorn(settings()),
        Vec::from_iter((0..size.events).filter(|n| n % size.series % apps.len() == index)),
    );
    connected!(db.kind, &db.url, |conn| for batch in numbers.chunks(PER_TRANSACTION) {
        for name in (random.u8(..5) == 0).then_some("undone").into_iter().chain(["done"]) {
            let result = thorn.transaction(conn, |tx| {
                batch.iter().try_for_each(|n| {
                    Event::new(name).series(n % size.series).send(n, tx).map(drop)
                })?;
                if name == "done" {
                    Ok(())
                } else {
                    Err(Error::from(diesel::result::Error::RollbackTransaction))
                }
            });
            assert_eq!(result.is_ok(), name == "done", "{result:?}");
        }
    });
}

/// Runs `commands`, and at even steps of progress kills one and calls `also`. Subscriptions live in
/// `home`.
pub async fn run(apps: &[&Db], home: &Db, mut commands: Vec<Command>, also: impl Fn(usize)) {
    let (size, began, kills) = (Size::from_env(), Instant::now(), AtomicUsize::new(0));
    let (receiver, tally) = receiver(&size).await;
    apps.iter().for_each(|app| drop(app.thorn(settings())));
    home.thorn(settings()).subscribe(Subscription::webhook("*", &receiver.url)).unwrap();
    let quick = [
        ("THORN_LEASE", "2s"),
        ("THORN_RETRY_DELAY", "20ms"),
        ("THORN_RETRY_BACKOFF", "1"),
        ("THORN_RETRY_MAX", "100"),
    ];
    let mut processes =
        Vec::from_iter(commands.iter_mut().map(|command| Process::start(command.envs(quick))));
    let reach = async |count| {
        until("more is delivered", || (tally.lock().unwrap().accepted.len() >= count).then_some(()))
            .await
    };
    let chaos = async {
        let mut random = fastrand::Rng::with_seed(size.seed);
        for step in 1..=size.kills {
            reach(size.events * step / (size.kills + 1)).await;
            let victim = random.usize(..processes.len());
            processes[victim] = Process::start(&mut commands[victim]);
            also(kills.fetch_add(1, SeqCst));
        }
        reach(size.events).await;
        until("all is recorded", || {
            (home.count("thorn_deliveries WHERE state <> 2") == 0).then_some(())
        })
        .await;
    };
    let (runtime, size) = (tokio::runtime::Handle::current(), &size);
    tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            (0..apps.len()).for_each(|index| drop(scope.spawn(move || write(apps, index, size))));
            runtime.block_on(chaos);
        });
    });
    let Tally { accepted, out_of_order, rolled_back, .. } = &*tally.lock().unwrap();
    let (lost, requests) = (size.events - accepted.len(), receiver.count());
    println!(
        "{:?}: {} events, {kills:?} kills, {requests} requests, {:.0?}: {lost} lost, {rolled_back} \
         rolled back but sent, {out_of_order} out of order",
        home.kind,
        size.events,
        began.elapsed()
    );
    assert_eq!(
        (lost, *rolled_back, *out_of_order, home.count("thorn_deliveries")),
        (0, 0, 0, size.events as i64)
    );
}

async fn nothing_is_lost_or_reordered_when_workers_are_killed(kind: Kind) {
    let db = Db::new(kind);
    run(&[&db], &db, (0..3).map(|_| db.command(&["worker"])).collect(), |_| {}).await;
}
