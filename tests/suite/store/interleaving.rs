//! Random sends, edits, answers and worker runs, against a model of who must receive what.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use diesel::connection::SimpleConnection;
use fastrand::Rng;
use serde_json::json;
use thorn_diesel::SubscriptionQuery;

use super::*;
use crate::blog::CapturedItem;
use crate::support::receiver::Request;
use crate::support::{Answer, on_every_database};

on_every_database!(
    each_subscription_gets_what_it_wanted_at_each_commit,
    that_holds_beside_running_workers_too,
);

const STEPS: usize = 150;
const NAMES: [&str; 3] = ["a", "b", "item.written"];
const TENANTS: [&str; 2] = ["default", "acme"];
const SUBJECTS: [&str; 2] = ["x", "y"];

async fn each_subscription_gets_what_it_wanted_at_each_commit(kind: Kind) {
    for seed in 0..2 {
        let mut world = World::new(kind, seed, Workers::InSteps).await;
        world.take_steps().await;
        world.finish_and_check().await;
    }
}

async fn that_holds_beside_running_workers_too(kind: Kind) {
    let mut world = World::new(kind, 2, Workers::Running).await;
    let workers = [(); 2].map(|()| world.service.thorn.worker().spawn());
    world.take_steps().await;
    for worker in workers {
        worker.shutdown().await.unwrap();
    }
    world.finish_and_check().await;
}

#[derive(Clone, Copy, PartialEq)]
enum Workers {
    /// One runs now and then, so the model knows what each run may do.
    InSteps,
    Running,
}

/// An event as the model knows it. Its number is in its payload.
#[derive(Clone, Copy)]
struct Sent {
    number: u64,
    tenant: &'static str,
    name: &'static str,
    subject: Option<&'static str>,
    /// `None` if its payload has no such field.
    is_even: Option<bool>,
    is_in_series: bool,
}

/// A subscription as the model knows it.
struct Modelled {
    info: SubscriptionInfo,
    pattern: &'static str,
    subject: Option<&'static str>,
    only_even: bool,
    enabled: bool,
    paused: bool,
    deleted: bool,
    /// Counts its addresses.
    address: usize,
    /// A replay joins the end of a series, so after a 410 no order is promised.
    was_gone: bool,
    expected: Vec<Sent>,
}

impl Modelled {
    fn wants(&self, event: &Sent) -> bool {
        (self.enabled && !self.deleted)
            && self.info.tenant == event.tenant
            && (self.pattern == "*" || self.pattern == event.name)
            && (self.subject.is_none() || self.subject == event.subject)
            && (!self.only_even || event.is_even == Some(true))
    }
}

/// One request: the index of its subscription, of its address, its event's number, and the answer.
struct Arrival {
    subscription: usize,
    address: usize,
    number: u64,
    status: u16,
}

#[derive(Default)]
struct Remote {
    /// The answer for each subscription, if it is not 200.
    statuses: HashMap<usize, u16>,
    arrivals: Vec<Arrival>,
}

impl Remote {
    fn answer(&mut self, request: &Request) -> Answer {
        let place = |n| request.path.split('/').nth(n).unwrap().parse().unwrap();
        let (subscription, address) = (place(2), place(3));
        let body = request.json();
        let number = body["number"].as_u64().or(body["data"][1][0].as_u64()).unwrap();
        let status = self.statuses.get(&subscription).copied().unwrap_or(200);
        self.arrivals.push(Arrival { subscription, address, number, status });
        Answer::Status(status)
    }
}

struct World {
    /// Transactions that have written an event, and not ended. They are dropped before the database.
    open: Vec<(Box<dyn SimpleConnection + Send>, Sent)>,
    service: Service,
    receiver: Receiver,
    remote: Arc<Mutex<Remote>>,
    subscriptions: Vec<Modelled>,
    workers: Workers,
    sent: u64,
    seed: u64,
    random: Rng,
}

impl World {
    async fn new(kind: Kind, seed: u64, workers: Workers) -> Self {
        let delay = if workers == Workers::Running { Duration::from_millis(100) } else { MINUTE };
        let patient = settings().retry_max(99_999).retry_delay(delay).retry_backoff(1.0);
        let service =
            Service::built(kind, Thorn::builder().settings(patient).model::<CapturedItem>());
        service.db.run("CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER, n INTEGER)");
        service.thorn.install_triggers().unwrap();
        let remote = Arc::new(Mutex::new(Remote::default()));
        let own = remote.clone();
        let receiver = Receiver::new(move |request, _| own.lock().unwrap().answer(request)).await;
        let (open, subscriptions) = Default::default();
        let random = Rng::with_seed(seed);
        Self { open, service, receiver, remote, subscriptions, workers, sent: 0, seed, random }
    }

    async fn take_steps(&mut self) {
        (0..3).for_each(|_| self.subscribe());
        for _ in 0..STEPS {
            match self.random.u8(..100) {
                0..30 => self.send(),
                30..42 => self.write_captured_row(),
                42..47 => self.begin(),
                47..53 => self.end_a_transaction(),
                53..56 => self.subscribe(),
                56..86 => self.edit(),
                86..87 => self.unsubscribe(),
                87..94 => self.change_an_answer(),
                _ => self.work().await,
            }
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn pick_subscription(&mut self) -> Option<usize> {
        let index = self.random.usize(..self.subscriptions.len());
        (!self.subscriptions[index].deleted).then_some(index)
    }

    fn next_event(&mut self) -> Sent {
        self.sent += 1;
        Sent {
            number: self.sent,
            tenant: "default",
            name: "a",
            subject: None,
            is_even: None,
            is_in_series: false,
        }
    }

    fn has_committed(&mut self, event: Sent) {
        for subscription in self.subscriptions.iter_mut().filter(|one| one.wants(&event)) {
            subscription.expected.push(event);
        }
    }

    fn send(&mut self) {
        let sent = Sent {
            tenant: self.pick(&TENANTS),
            name: self.pick(&NAMES[..2]),
            subject: Some(self.pick(&SUBJECTS)),
            is_even: Some(self.random.bool()),
            is_in_series: true,
            ..self.next_event()
        };
        let event = Event::new(sent.name).tenant(sent.tenant).subject(sent.subject.unwrap());
        self.service
            .send(event.series("s"), json!({ "number": sent.number, "even": sent.is_even }));
        self.has_committed(sent);
    }

    fn next_row(&mut self) -> (String, Sent) {
        let sent = Sent { name: "item.written", ..self.next_event() };
        (format!("INSERT INTO items VALUES ({}, 0, 0)", sent.number), sent)
    }

    fn write_captured_row(&mut self) {
        let (insert, sent) = self.next_row();
        self.service.db.run(&insert);
        self.has_committed(sent);
    }

    /// SQLite has one writer at a time, so nothing could happen beside an open one.
    fn begin(&mut self) {
        let (insert, sent) = match self.service.db.kind {
            Kind::Sqlite => return,
            Kind::Postgres if self.random.bool() => self.next_row(),
            kind => {
                let sent = self.next_event();
                let hex = format!("{:032x}", sent.number);
                let uuid = if kind == Kind::Postgres {
                    format!("'\\x{hex}'")
                } else {
                    format!("x'{hex}'")
                };
                let payload = json!({ "number": sent.number });
                let insert = format!(
                    "INSERT INTO thorn_events (flags, uuid, name, tenant, source, payload, created_at) \
                     VALUES (0, {uuid}, 'a', 'default', 'thorn', '{payload}', 0)"
                );
                (insert, sent)
            }
        };
        self.open.push((self.service.db.hold(&insert), sent));
    }

    fn end_a_transaction(&mut self) {
        if self.open.is_empty() {
            return;
        }
        let (mut conn, sent) = self.open.swap_remove(self.random.usize(..self.open.len()));
        if self.random.u8(..4) == 0 {
            conn.batch_execute("ROLLBACK").unwrap();
        } else {
            conn.batch_execute("COMMIT").unwrap();
            self.has_committed(sent);
        }
    }

    fn url(&self, subscription: usize, address: usize) -> String {
        format!("{}/{subscription}/{address}", self.receiver.url)
    }

    fn subscribe(&mut self) {
        let pattern = self.pick(&["*", "*", "a", "item.written"]);
        let tenant = self.pick(&["default", "default", "acme"]);
        let new = Subscription::webhook(pattern, self.url(self.subscriptions.len(), 0));
        self.subscriptions.push(Modelled {
            info: self.service.thorn.subscribe(new.tenant(tenant)).unwrap(),
            pattern,
            subject: None,
            only_even: false,
            enabled: true,
            paused: false,
            deleted: false,
            address: 0,
            was_gone: false,
            expected: Vec::new(),
        });
    }

    fn edit(&mut self) {
        let Some(index) = self.pick_subscription() else { return };
        let pattern = self.pick(&["*", "*", NAMES[0], NAMES[1], NAMES[2]]);
        let subject = self.pick(&[None, None, Some(SUBJECTS[0]), Some(SUBJECTS[1])]);
        let is_rare = self.random.u8(..3) == 0;
        let next_url = self.url(index, self.subscriptions[index].address + 1);
        let one = &mut self.subscriptions[index];
        let changes = Subscription::changes();
        let changes = match self.random.u8(..7) {
            0 => {
                one.pattern = pattern;
                changes.pattern(pattern)
            }
            1 => {
                one.subject = subject;
                changes.subject(subject.unwrap_or("*"))
            }
            2 => {
                one.only_even = is_rare;
                changes.filter(is_rare.then_some(("even", true)))
            }
            3 => {
                one.paused = is_rare;
                changes.paused(is_rare)
            }
            4 => {
                one.address += 1;
                changes.target(next_url)
            }
            _ => {
                one.enabled = !is_rare;
                changes.enabled(!is_rare)
            }
        };
        self.service.edit(&one.info, changes);
    }

    fn unsubscribe(&mut self) {
        let Some(index) = self.pick_subscription() else { return };
        self.service.thorn.unsubscribe(self.subscriptions[index].info.id).unwrap();
        self.subscriptions[index].deleted = true;
    }

    /// A 410 disables a subscription at a moment that only a run in steps can tell.
    fn change_an_answer(&mut self) {
        let gone = if self.workers == Workers::InSteps { 410 } else { 200 };
        let status = self.pick(&[200, 200, 400, 500, gone]);
        let index = self.random.usize(..self.subscriptions.len());
        self.remote.lock().unwrap().statuses.insert(index, status);
    }

    async fn work(&mut self) {
        // To move the clock would end the leases of running workers.
        if self.workers == Workers::Running {
            return;
        }
        let before = self.remote.lock().unwrap().arrivals.len();
        self.service.work_after(2 * MINUTE).await;
        for arrival in &self.remote.lock().unwrap().arrivals[before..] {
            let one = &mut self.subscriptions[arrival.subscription];
            let is_open = !one.paused && !one.deleted;
            assert!(is_open && arrival.address == one.address, "with the seed {}", self.seed);
            if arrival.status == 410 {
                (one.enabled, one.was_gone) = (false, true);
            }
        }
    }

    /// Lets all receivers accept, and all subscriptions have what is still theirs.
    async fn finish_and_check(mut self) {
        while !self.open.is_empty() {
            self.end_a_transaction();
        }
        self.remote.lock().unwrap().statuses.clear();
        for one in self.subscriptions.iter().filter(|one| !one.deleted) {
            let stored = self.service.thorn.subscriptions(SubscriptionQuery::new().id(one.info.id));
            assert_eq!(stored.unwrap()[0].enabled, one.enabled, "with the seed {}", self.seed);
            self.service.edit(&one.info, Subscription::changes().enabled(true).paused(false));
            self.service.thorn.replay_failed(one.info.id, std::time::UNIX_EPOCH).unwrap();
        }
        self.service.work_after(DAY).await;

        let remote = self.remote.lock().unwrap();
        for (index, one) in self.subscriptions.iter().enumerate() {
            let own = || remote.arrivals.iter().filter(|arrival| arrival.subscription == index);
            let accepted = own().filter(|arrival| arrival.status == 200);
            let accepted = Vec::from_iter(accepted.map(|arrival| arrival.number));
            let attempted = BTreeSet::from_iter(own().map(|arrival| arrival.number));
            let place = format!("subscription {index} with the seed {}", self.seed);
            check(one, &attempted, &accepted, &place);
        }
        let expected: usize = self.subscriptions.iter().map(|one| one.expected.len()).sum();
        assert!(expected > 30, "the seed {} gives only {expected} deliveries", self.seed);
    }
}

fn check(subscription: &Modelled, attempted: &BTreeSet<u64>, accepted: &[u64], place: &str) {
    let expected = BTreeSet::from_iter(subscription.expected.iter().map(|event| event.number));
    assert_eq!(attempted - &expected, BTreeSet::new(), "these are not for {place}");
    if !subscription.deleted {
        let mut sorted = accepted.to_vec();
        sorted.sort();
        assert_eq!(sorted, Vec::from_iter(expected), "for {place}");
    }
    let is_in_series = |number: &&u64| {
        subscription.expected.iter().any(|event| event.number == **number && event.is_in_series)
    };
    let is_in_order = accepted.iter().filter(is_in_series).is_sorted();
    assert!(is_in_order || subscription.was_gone, "{accepted:?} for {place}");
}
