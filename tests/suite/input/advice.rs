//! What Thorn tells someone to do is what would help.

use thorn_diesel::{Event, Settings, Subscription, Thorn};

use crate::store::Service;
use crate::support::Kind;

#[tokio::test(flavor = "multi_thread")]
async fn a_program_that_reads_no_variables_is_told_of_the_method() {
    let service = Service::built(Kind::Sqlite, Thorn::builder());
    let subscribe = |url| Subscription::webhook("*", url);
    let refusal = |subscription| service.thorn.subscribe(subscription).unwrap_err().to_string();
    let too_large = service.thorn.send(&Event::new("a"), "x".repeat(2 << 20)).unwrap_err();
    for (error, method) in [
        (refusal(subscribe("http://127.0.0.1:9/")), ".allow_networks("),
        (refusal(subscribe("http://127.0.0.1:9/").owner(1)), ".owner_allow_networks("),
        (refusal(subscribe("mailto:ada@example.com").owner(1)), ".owner_email("),
        (too_large.to_string(), ".max_payload("),
    ] {
        assert!(error.contains(method) && error.contains("Settings::from_env()"), "{error}");
    }

    let reading = service.db.thorn(Settings::from_env().unwrap());
    let error = reading.subscribe(subscribe("http://127.0.0.1:9/")).unwrap_err().to_string();
    assert!(error.ends_with("set THORN_ALLOW_NETWORKS=127.0.0.0/8"), "{error}");
}
