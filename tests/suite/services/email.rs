//! Mail, to an aiosmtpd server.

use serde_json::Value;
use thorn_diesel::{DeliveryState, Event, MailProvider, SmtpTls, Subscription};

use crate::store::{MINUTE, Service};
use crate::support::process::{Process, python_tool};
use crate::support::{Kind, settings};

#[tokio::test(flavor = "multi_thread")]
async fn a_4xx_reply_is_retried_and_a_5xx_fails() {
    let (port, authority) = (super::free_port(), crate::support::tls::Authority::new());
    let server = Process::start(
        python_tool("python")
            .arg("mail_server.py")
            .arg(port.to_string())
            .arg(authority.identity.path()),
    );
    server.says("ready").await;
    let smtp = settings()
        .mail_provider(MailProvider::Smtp)
        .smtp_host("127.0.0.1")
        .smtp_port(port)
        .smtp_tls(SmtpTls::StartTls)
        .root_ca(authority.root.path());
    let signed_in = smtp
        .smtp_user("thorn")
        .smtp_password("hush")
        .mail_from_name("Jobs")
        .mail_from_address("jobs@example.com")
        .mail_subject_prefix("Hi.");
    let service = Service::with(Kind::Sqlite, signed_in);
    for (pattern, user) in [("*", "ada"), ("b", "busy"), ("b", "unknown")] {
        service
            .thorn
            .subscribe(Subscription::email(pattern, format!("{user}@example.com")))
            .unwrap();
    }
    service.send(Event::new("a").subject("é\r\nBcc: eve@example.com").series("s"), ["🦀"]);
    service.send(Event::new("b").series("s"), ());
    service.work().await;
    service.work_after(2 * MINUTE).await;

    let outcomes = Vec::from_iter(
        service
            .deliveries()
            .iter()
            .map(|delivery| (delivery.state, delivery.attempts, delivery.last_status.unwrap())),
    );
    let delivered = |attempts| (DeliveryState::Delivered, attempts, 250);
    assert_eq!(
        outcomes,
        [delivered(1), delivered(1), delivered(2), (DeliveryState::Failed, 1, 550)]
    );
    let mails = Vec::from_iter(server.log().lines().filter_map(|line| line.parse::<Value>().ok()));
    let first = mails
        .iter()
        .find(|mail| mail["subject"] == "Hi. Event type: a subject: é  Bcc: eve@example.com")
        .unwrap();
    assert_eq!([&first["from"], &first["to"]], ["Jobs <jobs@example.com>", "ada@example.com"]);
    let body: Value = first["body"].as_str().unwrap().parse().unwrap();
    assert_eq!(
        [&body["event"]["data"], &body["deliveryTarget"]["deliveryMethod"]],
        ["[\"🦀\"]", "EMAIL"]
    );
    assert_eq!(mails.iter().filter(|mail| mail["subject"] == "Hi. Event type: b").count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn mail_goes_to_the_log_by_default_and_owners_need_leave() {
    let service = Service::new(Kind::Sqlite);
    let own = || Subscription::email("*", "ada@example.com").owner("ada");
    assert!(service.thorn.subscribe(own()).unwrap_err().to_string().contains("THORN_OWNER_EMAIL"));
    service.db.thorn(settings().owner_email(true)).subscribe(own()).unwrap();
    for (provider, is_logged) in [("log", true), ("none", false)] {
        service.send(Event::new("a").public(), ());
        let mut worker = Process::start(
            service.db.command(&["worker", "--until-idle"]).env("THORN_MAIL_PROVIDER", provider),
        );
        assert_eq!(
            (worker.exit_code().await, worker.log().contains("Event type: a")),
            (Some(0), is_logged)
        );
    }
    assert_eq!(service.count(DeliveryState::Delivered), 2);
}
