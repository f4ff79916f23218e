//! No tenant or target holds up another.

use thorn_diesel::WorkerHandle;

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    a_tenant_does_not_wait_for_another_s_backlog,
    every_one_of_many_tenants_gets_its_turn_and_keeps_its_order,
    an_event_does_not_wait_for_the_delivery_of_its_tenant_s_backlog,
    hundreds_of_hanging_targets_delay_neither_a_healthy_nor_a_new_one,
    a_probe_takes_the_newest_delivery,
    a_stream_of_bad_events_does_not_hide_the_good_ones_from_the_probes,
    a_few_events_that_always_fail_do_not_make_a_target_dead,
    large_payloads_keep_to_a_budget_and_delay_no_healthy_target,
);

pub const BACKLOG: usize = 20_000;

/// No attempt ends by a timeout, and none is waited for at the end.
pub fn patient() -> Settings {
    settings().event_timeout(DAY).shutdown_timeout(Duration::ZERO)
}

impl Service {
    pub fn subscribe_tenant(&self, tenant: &str, receiver: &Receiver) {
        self.thorn.subscribe(Subscription::webhook("*", &receiver.url).tenant(tenant)).unwrap();
    }

    /// Gives `receiver` this many targets, for events called `pattern`.
    pub fn subscribe_many(&self, count: usize, pattern: &str, receiver: &Receiver) {
        self.subscribe_all(
            pattern,
            &Vec::from_iter((0..count).map(|n| format!("{}/{n}", receiver.url))),
        );
    }

    pub fn subscribe_all(&self, pattern: &str, urls: &[String]) {
        for (index, urls) in urls.chunks(10).enumerate() {
            let first = Subscription::webhook(pattern, &urls[0]).name(format!("{pattern}-{index}"));
            self.thorn.subscribe(urls[1..].iter().fold(first, |all, url| all.target(url))).unwrap();
        }
    }

    fn spawn(&self) -> WorkerHandle {
        self.thorn.worker().spawn()
    }
}

/// Waits for the event called `name`, and counts the requests before it.
pub async fn place_of(name: &str, receiver: &Receiver) -> usize {
    until("the event has come", || receiver.place_of(name)).await
}

async fn a_tenant_does_not_wait_for_another_s_backlog(kind: Kind) {
    let (service, receiver) = (Service::with(kind, patient()), Receiver::accepting().await);
    ["a", "b"].into_iter().for_each(|tenant| service.subscribe_tenant(tenant, &receiver));
    service.send_many(BACKLOG, |_| Event::new("bulk").tenant("a"));
    service.send(Event::new("single").tenant("b"), ());
    let worker = service.spawn();
    assert!(place_of("single", &receiver).await < BACKLOG / 10);
    worker.shutdown().await.unwrap();
}

/// There are more tenants than one fan-out takes.
async fn every_one_of_many_tenants_gets_its_turn_and_keeps_its_order(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let tenant = |n: usize| format!("tenant {:03}", n % 150);
    (0..150).for_each(|n| service.subscribe_tenant(&tenant(n), &receiver));
    service.send_many(3000, |_| Event::new("bulk").tenant("a"));
    service.send_many(600, |n| Event::new("a").tenant(tenant(n)).series("s"));
    service.work().await;
    let mut last = [None; 150];
    for n in receiver.bodies().iter().map(|body| body.parse::<usize>().unwrap()) {
        assert_eq!(last[n % 150].replace(n), n.checked_sub(150));
    }
    assert_eq!((receiver.count(), service.db.count("thorn_events WHERE fanned_out = 0")), (600, 0));
}

async fn an_event_does_not_wait_for_the_delivery_of_its_tenant_s_backlog(kind: Kind) {
    let service = Service::with(kind, patient());
    let receiver = Receiver::new(|_, _| Answer::After(Duration::from_millis(10))).await;
    ["bulk", "single"].into_iter().for_each(|pattern| drop(service.subscribe(pattern, &receiver)));
    service.send_many(BACKLOG, |_| Event::new("bulk"));
    service.send(Event::new("single"), ());
    let worker = service.spawn();
    assert!(place_of("single", &receiver).await < BACKLOG * 3 / 4);
    worker.shutdown().await.unwrap();
}

/// The worker that meets the hanging targets is not the one that the healthy target has answered.
async fn hundreds_of_hanging_targets_delay_neither_a_healthy_nor_a_new_one(kind: Kind) {
    let service = Service::with(kind, patient());
    let (hanging, healthy) =
        (Receiver::new(|_, _| Answer::Held(200)).await, Receiver::accepting().await);
    service.subscribe("fast", &healthy);
    service.send(Event::new("fast"), ());
    service.work().await;
    service.subscribe_many(500, "slow", &hanging);
    service.send_many(3, |_| Event::new("slow"));
    let worker = service.spawn();
    hanging.has(128).await;

    service.send_many(50, |_| Event::new("fast").series("s"));
    healthy.has(51).await;
    service.subscribe_tenant("new", &healthy);
    service.send(Event::new("first").tenant("new"), ());
    service.thorn.subscribe(Subscription::webhook("first", &healthy.url).owner("new")).unwrap();
    service.send(Event::new("first").sender("new"), ());
    healthy.has(53).await;
    worker.shutdown().await.unwrap();
}

async fn a_probe_takes_the_newest_delivery(kind: Kind) {
    let service = Service::with(kind, settings().retry_delay(DAY).probe_interval(10 * MINUTE));
    let receiver = Receiver::new(|request, _| {
        Answer::Status(if request.event() == "bad" { 500 } else { 200 })
    })
    .await;
    service.subscribe("*", &receiver);
    service.send_many(300, |n| Event::new("bad").series(n));
    service.work().await;
    service.send(Event::new("good"), ());
    service.work().await;
    assert_eq!(service.count(DeliveryState::Delivered), 0);
    service.work_after(10 * MINUTE).await;
    assert_eq!(service.count(DeliveryState::Delivered), 1);
}

/// The newest event is always a bad one. The good ones are first the oldest, and then in between.
async fn a_stream_of_bad_events_does_not_hide_the_good_ones_from_the_probes(kind: Kind) {
    for (bad_backlog, probes) in [(0, 2), (100, 60)] {
        let settings = settings().retry_delay(DAY).probe_interval(10 * MINUTE);
        let service = Service::with(kind, settings);
        let receiver = Receiver::new(|request, _| {
            Answer::Status(if request.event() == "bad" { 500 } else { 200 })
        })
        .await;
        service.subscribe("*", &receiver);
        service.send_many(16, |_| Event::new("bad"));
        service.work().await;
        service.send_many(bad_backlog, |_| Event::new("bad"));
        service.work().await;
        let mut made = 0;
        while service.count(DeliveryState::Delivered) == 0 {
            assert!(made < probes, "{made} probes have found no good event");
            service.send_many(10, |n| Event::new(if n < 9 { "good" } else { "bad" }));
            service.work().await;
            service.work_after(10 * MINUTE).await;
            made += 1;
        }
    }
}

async fn a_few_events_that_always_fail_do_not_make_a_target_dead(kind: Kind) {
    for answer in [Answer::Held(200), Answer::Status(502)] {
        let service = Service::with(kind, settings().retry_backoff(1.0).probe_interval(MINUTE));
        let receiver = Receiver::new(move |request, _| match request.event() {
            "bad" => answer.clone(),
            _ => Answer::Status(200),
        })
        .await;
        service.subscribe("*", &receiver);
        service.send_many(3, |_| Event::new("bad").timeout(Duration::from_millis(50)));
        for _ in 0..8 {
            service.work_after(2 * MINUTE).await;
        }
        service.send(Event::new("good"), ());
        service.work().await;
        assert_eq!(service.count(DeliveryState::Delivered), 1);
    }
}

async fn large_payloads_keep_to_a_budget_and_delay_no_healthy_target(kind: Kind) {
    let service = Service::with(kind, patient());
    let (slow, healthy) =
        (Receiver::new(|_, _| Answer::Held(200)).await, Receiver::accepting().await);
    let large = "x".repeat(1_000_000);
    service.subscribe("fast", &healthy);
    service.send(Event::new("fast"), ());
    service.work().await;
    service.subscribe_many(60, "slow", &slow);
    service.send(Event::new("slow"), &large);
    let worker = service.spawn();
    slow.has(8).await;
    for count in 2..=4 {
        service.send(Event::new("fast"), &large);
        healthy.has(count).await;
    }
    assert!(slow.count() <= 16, "{}", slow.count());
    slow.release();
    service.has_delivered(64).await;
    assert!(slow.requests().iter().all(|request| request.body.len() == large.len() + 2));
    worker.shutdown().await.unwrap();
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod servers {
    use diesel::connection::SimpleConnection;

    use super::*;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] {
        a_series_does_not_wait_for_the_batches_of_a_backlog,
        an_open_transaction_that_repeats_a_key_holds_up_nobody_else,
    });

    async fn an_open_transaction_that_repeats_a_key_holds_up_nobody_else(kind: Kind) {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        service.subscribe("*", &receiver);
        let keyed = |key: usize| Event::new("a").idempotency_key(key);
        let runtime = tokio::runtime::Handle::current();
        service.send(keyed(0), 0);
        crate::support::database::connected!(kind, &service.db.url, |conn| {
            let open = service.thorn.transaction(conn, |tx| {
                // On MySQL its snapshot begins here, so it cannot see the next event.
                tx.conn().batch_execute("SELECT count(*) FROM thorn_events")?;
                service.send(keyed(1), 1);
                for key in [0, 1, 2, 2] {
                    keyed(key).send(key, tx)?;
                }
                (3..30).for_each(|key| service.send(keyed(key), key));
                service.send(Event::new("a"), 30);
                tokio::task::block_in_place(|| runtime.block_on(service.work_after(DAY)));
                assert_eq!(receiver.count(), 30);
                // The purge does not wait either.
                tokio::task::block_in_place(|| runtime.block_on(service.work_after(40 * DAY)));
                service.subscribe("b", &receiver);
                Ok::<_, thorn_diesel::Error>(())
            });
            open.unwrap()
        });
        service.work().await;
        assert_eq!((receiver.count(), receiver.bodies().pop().unwrap()), (31, "2".to_owned()));
    }

    /// The lock makes those batches take for ever.
    async fn a_series_does_not_wait_for_the_batches_of_a_backlog(kind: Kind) {
        let service = Service::with(kind, patient().database_timeout(DAY).lease(DAY));
        let busy = Receiver::new(|_, _| Answer::After(Duration::from_millis(50))).await;
        let healthy = Receiver::accepting().await;
        service.subscribe("bulk", &busy);
        let backlogged = service.db.number("SELECT id AS n FROM thorn_targets");
        service.subscribe("single", &healthy);
        service.send_many(5000, |_| Event::new("bulk"));
        let worker = service.spawn();
        busy.has(100).await;
        let is_fanned_out = || service.db.count("thorn_events WHERE fanned_out = 0") == 0;
        until("all is fanned out", || is_fanned_out().then_some(())).await;
        let lock = service
            .db
            .hold(&format!("SELECT id FROM thorn_targets WHERE id = {backlogged} FOR UPDATE"));
        until("a batch waits", || (service.db.waiting_at("thorn_targets") > 0).then_some(())).await;
        service.send_many(50, |_| Event::new("single").series("s"));
        healthy.has(50).await;
        drop(lock);
        worker.shutdown().await.unwrap();
    }
}
