//! An event goes by the subscriptions as they were when it committed, however long it then waits.

use thorn_diesel::SubscriptionQuery;

use super::*;
#[cfg(any(feature = "postgres", feature = "mysql"))]
use crate::support::database::connected;
use crate::support::{Answer, on_every_database};

on_every_database!(
    each_waiting_event_goes_by_the_subscription_of_its_time,
    a_backlog_of_many_batches_keeps_its_routing,
    an_address_a_pause_and_a_deletion_apply_to_waiting_events,
    a_clock_that_was_ahead_decides_nothing,
    an_event_that_waits_while_thorn_disables_a_target_can_be_replayed,
    the_end_of_a_subject_spares_a_later_subscribe,
    a_new_subject_outlives_the_end_of_the_old_one,
    a_new_address_enables_a_target_from_then_on,
    what_an_edit_keeps_is_purged_with_the_backlog,
    an_id_that_is_used_again_goes_by_the_present_subscription,
);

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod with_concurrent_writers {
    use super::an_event_that_commits_after_an_edit_goes_by_it;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] {
        an_event_that_commits_after_an_edit_goes_by_it,
    });
}

mod with_triggers {
    use super::*;

    crate::support::on_every_database!(
        a_captured_change_counts_from_its_writer_s_commit,
        a_parked_change_keeps_the_subscriptions_of_its_time,
        an_expired_subscription_waits_for_the_changes_from_before_its_end,
    );
}

impl Service {
    pub fn edit(&self, subscription: &SubscriptionInfo, changes: Subscription) {
        self.thorn.update_subscription(subscription.id, changes).unwrap();
    }

    fn capturing(kind: Kind) -> Self {
        let builder = Thorn::builder().settings(settings()).model::<crate::blog::CapturedItem>();
        let service = Self::built(kind, builder);
        service.db.run("CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER, n INTEGER)");
        service.thorn.install_triggers().unwrap();
        service
    }

    fn insert_item(&self, id: usize) {
        self.db.run(&format!("INSERT INTO items VALUES ({id}, 0, 0)"));
    }
}

fn changes() -> Subscription {
    Subscription::changes()
}

/// The payloads that have come, as numbers in rising order.
fn numbers(receiver: &Receiver) -> Vec<usize> {
    let mut all = Vec::from_iter(receiver.bodies().iter().map(|body| body.parse().unwrap()));
    all.sort();
    all
}

/// The ids of the items whose events have come, in rising order.
fn item_ids(receiver: &Receiver) -> Vec<u64> {
    let id = |request: &crate::support::receiver::Request| request.json()["data"][1][0].as_u64();
    let mut all = Vec::from_iter(receiver.requests().iter().map(|request| id(request).unwrap()));
    all.sort();
    all
}

async fn each_waiting_event_goes_by_the_subscription_of_its_time(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let send_four = |step: usize| {
        for (name, subject, n) in [("a", "x", 1), ("a", "y", 2), ("b", "x", 1), ("b", "x", 2)] {
            let label = format!("{step}{name}{subject}{n}");
            let payload = serde_json::json!({ "n": n, "label": label });
            service.send(Event::new(name).subject(subject), payload);
        }
    };
    send_four(0);
    let subscription = service.subscribe("a", &receiver);
    let edits = [
        changes().description("the same routing"),
        changes().enabled(false),
        changes().enabled(true).pattern("b"),
        changes().pattern("*").subject("y"),
        changes().subject("*").filter([("n", 1)]),
        changes().enabled(false),
    ];
    for (edit, step) in edits.into_iter().zip(1..) {
        service.edit(&subscription, edit);
        send_four(step);
    }
    service.work().await;
    let requests = receiver.requests();
    let mut labels =
        Vec::from_iter(requests.iter().map(|one| one.json()["label"].as_str().unwrap().to_owned()));
    labels.sort();
    assert_eq!(labels, ["1ax1", "1ay2", "3bx1", "3bx2", "4ay2", "5ax1", "5bx1"]);
}

async fn a_backlog_of_many_batches_keeps_its_routing(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let subscription = service.subscribe("wanted", &receiver);
    let event = |n: usize| match n % 1000 {
        999 => Event::new("wanted"),
        _ => Event::new("other").tenant(["default", "acme"][n % 2]),
    };
    service.send_many(12_000, event);
    // As other tenants' turns and rollbacks do, this leaves gaps between the waiting ids.
    service.db.run("DELETE FROM thorn_events WHERE name = 'other' AND id % 7 = 0 AND id < 3000");
    service.edit(&subscription, changes().enabled(false));
    service.send_many(2000, event);
    service.edit(&subscription, changes().enabled(true));
    service.send(Event::new("wanted"), 20_000);
    service.edit(&subscription, changes().pattern("nothing"));
    service.work().await;
    let expected = (999..12_000).step_by(1000).chain([20_000]);
    assert_eq!(numbers(&receiver), Vec::from_iter(expected));
}

async fn an_address_a_pause_and_a_deletion_apply_to_waiting_events(kind: Kind) {
    let service = Service::new(kind);
    let (old, new) = (Receiver::accepting().await, Receiver::accepting().await);
    let [moved, paused, deleted] = ["a", "b", "c"].map(|name| service.subscribe(name, &old));
    service.send_many(3, |n| Event::new(["a", "b", "c"][n]));
    let secret = "whsec_YSBzZWNyZXQgdGhhdCBpcyBuZXc=";
    service.edit(&moved, changes().pattern("z").target(&new.url).secret(secret));
    service.edit(&paused, changes().pattern("z").paused(true));
    service.edit(&deleted, changes().pattern("z"));
    service.thorn.unsubscribe(deleted.id).unwrap();
    service.work().await;
    assert_eq!((old.count(), numbers(&new)), (0, vec![0]));
    assert!(new.requests()[0].is_signed_by(secret));
    assert_eq!(service.count(DeliveryState::Pending), 1);
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
async fn an_event_that_commits_after_an_edit_goes_by_it(kind: Kind) {
    let service = Service::new(kind);
    let (earlier, later) = (Receiver::accepting().await, Receiver::accepting().await);
    let to_disable = service.subscribe("a", &earlier);
    service.send(Event::new("a"), 1);
    connected!(kind, &service.db.url, |conn| service.thorn.transaction(conn, |tx| {
        // Its id lies between those of two events that commit before the edits.
        Event::new("a").send(2, tx)?;
        service.send(Event::new("a"), 3);
        service.subscribe("a", &later);
        service.edit(&to_disable, changes().enabled(false));
        Ok::<_, thorn_diesel::Error>(())
    }))
    .unwrap();
    service.edit(&to_disable, changes().enabled(true));
    service.work().await;
    assert_eq!((numbers(&earlier), numbers(&later)), (vec![1, 3], vec![2]));
}

async fn a_clock_that_was_ahead_decides_nothing(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let corrected = service.db.thorn(settings());
    service.clock.advance(DAY);
    service.send(Event::new("a"), 1);
    corrected.subscribe(Subscription::webhook("a", &receiver.url)).unwrap();
    service.subscribe("b", &receiver);
    corrected.send(&Event::new("b"), 2).unwrap();
    corrected.worker().run_until_idle().await.unwrap();
    assert_eq!(numbers(&receiver), [2]);
}

async fn an_event_that_waits_while_thorn_disables_a_target_can_be_replayed(kind: Kind) {
    let service = Service::new(kind);
    let receiver =
        Receiver::new(|_, n| if n == 0 { Answer::Held(410) } else { Answer::Status(200) }).await;
    let subscription = service.subscribe("a", &receiver);
    service.send(Event::new("a"), 1);
    let worker = service.thorn.worker().spawn();
    receiver.has(1).await;
    // This keeps the next events in the outbox.
    service.db.refuse("UPDATE", "thorn_events", "old.payload = '2'");
    service.send(Event::new("a"), 2);
    receiver.release();
    until("it is disabled", || (service.count(DeliveryState::Failed) == 1).then_some(())).await;
    worker.shutdown().await.unwrap();
    service.send(Event::new("a"), 3);
    service.db.stop_refusing();
    service.work().await;
    assert_eq!((receiver.count(), service.count(DeliveryState::Failed)), (1, 2));
    service.edit(&subscription, changes().enabled(true));
    service.thorn.replay_failed(subscription.id, std::time::UNIX_EPOCH).unwrap();
    service.work().await;
    assert_eq!(numbers(&receiver), [1, 1, 2]);
}

async fn the_end_of_a_subject_spares_a_later_subscribe(kind: Kind) {
    let service = Service::new(kind);
    let (renewed, edited) = (Receiver::accepting().await, Receiver::accepting().await);
    let subscribe = |receiver: &Receiver| {
        service.thorn.subscribe(Subscription::webhook("a", &receiver.url).subject("job")).unwrap()
    };
    let (kept, ended) = (subscribe(&renewed), subscribe(&edited));
    let event = || Event::new("a").subject("job");
    service.send(event().delete_subscriptions_matching_subject(), 1);
    // The next of them is in a later batch.
    service.send_many(1000, |_| Event::new("other"));
    service.send(event(), 2);
    subscribe(&renewed);
    service.edit(&ended, changes().pattern("*"));
    service.send(event(), 3);
    service.work().await;
    assert_eq!((numbers(&renewed), numbers(&edited)), (vec![1, 3], vec![1]));
    let left = service.thorn.subscriptions(SubscriptionQuery::new()).unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|one| (one.id, one.expiry))), [(kept.id, None)]);
}

async fn a_new_subject_outlives_the_end_of_the_old_one(kind: Kind) {
    for works_between in [false, true] {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        let paused = Subscription::webhook("a", &receiver.url).subject("old").paused(true);
        let subscription = service.thorn.subscribe(paused).unwrap();
        service.send(Event::new("a").subject("old").delete_subscriptions_matching_subject(), 1);
        if works_between {
            service.work().await;
        }
        service.edit(&subscription, changes().subject("new").paused(false));
        service.send(Event::new("a").subject("new"), 2);
        service.work().await;
        assert_eq!(numbers(&receiver), [1, 2], "with a worker between: {works_between}");
    }
}

async fn a_new_address_enables_a_target_from_then_on(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let subscription = service.subscribe("a", &receiver);
    service.db.run("UPDATE thorn_targets SET state = 2, disabled = 'it failed'");
    service.send(Event::new("a"), 1);
    service.edit(&subscription, changes().target(format!("{}/new", receiver.url)));
    service.send(Event::new("a"), 2);
    service.work().await;
    assert_eq!(numbers(&receiver), [2]);
}

async fn what_an_edit_keeps_is_purged_with_the_backlog(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let kept =
        || ["thorn_pins", "thorn_subscription_versions"].map(|table| service.db.count(table));
    let subscription = service.subscribe("a", &receiver);
    service.edit(&subscription, changes().pattern("b"));
    assert_eq!(kept(), [0, 0]);
    service.send_many(100, |_| Event::new("z"));
    for pattern in ["c", "d", "e"] {
        service.edit(&subscription, changes().pattern(pattern));
    }
    assert_eq!(kept(), [1, 1]);
    service.work().await;
    service.work().await;
    assert_eq!(kept(), [0, 0]);
}

/// SQLite gives the id of the last row to the next one, once that is deleted.
async fn an_id_that_is_used_again_goes_by_the_present_subscription(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.send_many(3, |_| Event::new("a"));
    service.subscribe("a", &receiver);
    service.db.run("DELETE FROM thorn_events WHERE payload <> '0'");
    service.send(Event::new("a"), 7);
    service.work().await;
    assert_eq!(numbers(&receiver), [7]);
}

async fn a_captured_change_counts_from_its_writer_s_commit(kind: Kind) {
    let (service, receiver) = (Service::capturing(kind), Receiver::accepting().await);
    service.insert_item(1);
    let subscription = service.subscribe("item.written", &receiver);
    service.insert_item(2);
    service.edit(&subscription, changes().enabled(false));
    service.insert_item(3);
    service.edit(&subscription, changes().enabled(true));
    service.insert_item(4);
    service.work().await;
    // On SQLite this change has the id that the first had.
    service.insert_item(5);
    service.work().await;
    assert_eq!(item_ids(&receiver), [2, 4, 5]);
}

/// The edit sees the change but not its event, which another transaction is about to insert.
#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_is_converted_during_an_edit_goes_by_the_old_subscription() {
    let (service, receiver) = (Service::capturing(Kind::Postgres), Receiver::accepting().await);
    let subscription = service.subscribe("item.written", &receiver);
    service.db.run(
        "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
        CREATE TRIGGER stall AFTER INSERT ON thorn_events EXECUTE FUNCTION stall()",
    );
    let stall = service.db.hold("SELECT pg_advisory_xact_lock(1)");
    service.insert_item(1);
    tokio::join!(service.work(), async {
        let is_stalled = || service.db.waiting_at("INSERT INTO thorn_events") == 1;
        until("the conversion waits", || is_stalled().then_some(())).await;
        service.edit(&subscription, changes().enabled(false));
        drop(stall);
    });
    assert_eq!(item_ids(&receiver), [1]);
}

async fn a_parked_change_keeps_the_subscriptions_of_its_time(kind: Kind) {
    let service = Service::capturing(kind);
    let (earlier, later) = (Receiver::accepting().await, Receiver::accepting().await);
    let subscription = service.subscribe("item.written", &earlier);
    service.insert_item(1);
    service.db.run("UPDATE thorn_changes SET error = 'parked by hand'");
    service.edit(&subscription, changes().enabled(false));
    service.subscribe("item.written", &later);
    service.insert_item(2);
    service.work().await;
    service.work_after(99 * DAY).await;
    service.thorn.retry_parked_changes().unwrap();
    service.work().await;
    assert_eq!((item_ids(&earlier), item_ids(&later)), (vec![1], vec![2]));
}

async fn an_expired_subscription_waits_for_the_changes_from_before_its_end(kind: Kind) {
    let (service, receiver) = (Service::capturing(kind), Receiver::accepting().await);
    let brief = Subscription::webhook("item.written", &receiver.url).ttl_minutes(10);
    service.thorn.subscribe(brief).unwrap();
    service.insert_item(1);
    service.clock.advance(DAY);
    let without_the_model = Thorn::builder().settings(settings()).clock(service.clock.clone());
    service.db.connect(without_the_model).worker().run_until_idle().await.unwrap();
    service.work().await;
    assert_eq!(item_ids(&receiver), [1]);
}
