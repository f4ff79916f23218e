//! Erasing the data of a subject, a sender or a tenant.

use thorn_diesel::{Context, Erasure, Retry};

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    nothing_of_an_erased_subject_stays_or_is_sent_but_the_log_does,
    a_sender_and_a_tenant_are_erased_in_batches_and_no_other,
);

impl Service {
    /// The events and the pending deliveries that an erasure has counted.
    fn erase(&self, erasure: Erasure) -> [u64; 2] {
        let erased = self.thorn.erase(erasure).unwrap();
        [erased.events, erased.cancelled]
    }

    /// How many of the columns that can hold users' data have `word`.
    fn mentions(&self, word: &str) -> i64 {
        let columns = [
            ("thorn_events", "payload"),
            ("thorn_events", "extra"),
            ("thorn_deliveries", "success"),
            ("thorn_attempts", "response"),
        ];
        let count =
            |(table, column)| self.db.count(&format!("{table} WHERE {column} LIKE '%{word}%'"));
        columns.into_iter().map(count).sum()
    }
}

async fn nothing_of_an_erased_subject_stays_or_is_sent_but_the_log_does(kind: Kind) {
    let service = Service::new(kind);
    let receiver = Receiver::new(|request, _| {
        let status = if request.event() == "taken" { 200 } else { 400 };
        Answer::Full(status, String::new(), request.body.clone())
    })
    .await;
    let hook = service.subscribe("*", &receiver);
    let about = |name: &str, subject: &str| {
        Event::new(name).subject(subject).context(Context::new().user(subject))
    };
    service.send(about("taken", "ada"), "ada");
    service.send(about("refused", "ada").retry(Retry::never()), "ada");
    service.send(about("retried", "ada").series("s"), "ada");
    service.send(about("taken", "grace").series("s"), "grace");
    service.work().await;
    service.send(about("taken", "ada"), "ada");
    assert_eq!((service.mentions("ada"), receiver.count()), (11, 3));

    assert_eq!(service.erase(Erasure::of_subject("ada").tenant("other")), [0, 0]);
    assert_eq!(service.erase(Erasure::of_subject("ada").dry_run()), [4, 1]);
    assert_eq!(service.mentions("ada"), 11);
    assert_eq!(service.erase(Erasure::of_subject("ada")), [4, 1]);
    assert_eq!(service.erase(Erasure::of_subject("ada")), [0, 0]);

    receiver.forget();
    assert_eq!(service.replay(&hook, Replay::new().missed().dry_run()), [0, 0, 0]);
    assert_eq!(service.replay(&hook, Replay::new().missed()), [0, 0, 0]);
    service.work_after(DAY).await;
    assert_eq!(receiver.bodies(), [r#""grace""#]);
    assert_eq!((service.mentions("ada"), service.mentions("grace")), (0, 3));
    let mut logged = Vec::new();
    for delivery in service.deliveries().into_iter().filter(|delivery| delivery.erased) {
        assert!(service.thorn.replay(delivery.id).unwrap_err().to_string().contains("erased"));
        let [attempt] = service.thorn.attempts(delivery.id).unwrap().try_into().unwrap();
        logged.push(format!("{} {:?} {:?}", delivery.state, attempt.status, attempt.error));
    }
    assert_eq!(
        logged,
        [
            "delivered Some(200) None",
            r#"failed Some(400) Some("erased")"#,
            r#"cancelled Some(400) Some("erased")"#
        ]
    );
}

async fn a_sender_and_a_tenant_are_erased_in_batches_and_no_other(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let targets = Subscription::webhook("*", &receiver.url).target(format!("{}/2", receiver.url));
    service
        .thorn
        .subscribe(targets.target(format!("{}/3", receiver.url)).tenant("acme").paused(true))
        .unwrap();
    let sender = |number: usize| if number.is_multiple_of(10) { "grace" } else { "ada" };
    service.send_many(600, |number| Event::new("a").tenant("acme").sender(sender(number)));
    service.send(Event::new("a").sender("ada"), "kept");
    service.work().await;

    assert_eq!(service.erase(Erasure::of_sender("ada").tenant("acme")), [540, 1620]);
    assert_eq!(service.count(DeliveryState::Pending), 180);
    assert_eq!(service.erase(Erasure::of_tenant("acme")), [60, 180]);
    assert_eq!(service.db.count("thorn_events WHERE payload <> 'null'"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_that_escapes_the_cancelling_is_not_sent() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let hook =
        service.thorn.subscribe(Subscription::webhook("*", &receiver.url).paused(true)).unwrap();
    service.send(Event::new("a"), ());
    service.work().await;
    // This is how an erasure that is cut short leaves it.
    service.db.run("UPDATE thorn_events SET payload = 'null', flags = flags | 256");
    service.change(&hook, Subscription::changes().paused(false));
    service.work().await;
    assert_eq!((receiver.count(), service.only_delivery().state), (0, DeliveryState::Failed));
}
