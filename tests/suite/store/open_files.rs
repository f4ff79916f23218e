//! Keeping within the limit on open files.

use super::*;
use crate::support::on_every_database;
use crate::support::process::{Process, in_shell};

on_every_database!(more_hosts_than_open_files_all_get_their_event);

/// `thorn` with a hard limit of 1,024 open files. This process needs more, to be its peers.
fn start_with_few_files(db: &Db, arguments: &[&str]) -> Process {
    rlimit::increase_nofile_limit(16_384).unwrap();
    Process::start(&mut in_shell(r#"ulimit -n 1024 && exec "$@""#, &db.command(arguments)))
}

fn open_files(process: &Process) -> usize {
    std::fs::read_dir(process.proc_file("fd")).unwrap().count()
}

async fn more_hosts_than_open_files_all_get_their_event(kind: Kind) {
    let (service, mut receiver) = (Service::new(kind), Receiver::accepting().await);
    let worker = start_with_few_files(&service.db, &["worker"]);
    let mut urls = Vec::new();
    for _ in 0..1500 {
        urls.push(receiver.another_host().await);
    }
    service.subscribe_all("a", &urls);
    service.send(Event::new("a"), ());
    service.has_delivered(1500).await;
    assert_eq!((receiver.count(), service.db.count("thorn_attempts")), (1500, 0));
    assert!(open_files(&worker) < 600 && !worker.log().contains("WARN"), "{}", worker.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lack_of_files_uses_up_no_retry_and_is_not_held_against_the_target() {
    const TOO_MANY_OPEN_FILES: i32 = 24;
    let (receiver, lookups) = (Receiver::accepting().await, std::sync::atomic::AtomicUsize::new(0));
    let resolver = move |_: &str| match lookups.fetch_add(1, std::sync::atomic::Ordering::SeqCst) {
        1..=60 => Err(std::io::Error::from_raw_os_error(TOO_MANY_OPEN_FILES)),
        _ => Ok(vec![[127, 0, 0, 1].into()]),
    };
    let builder = Thorn::builder().settings(settings().retry(false)).resolver(resolver);
    let service = Service::built(Kind::Sqlite, builder);
    service.subscribe_all("a", &[format!("http://hooks.test:{}/", receiver.port)]);
    service.send_many(20, |_| Event::new("a"));
    service.work().await;
    let states =
        service.deliveries().into_iter().map(|delivery| (delivery.state, delivery.attempts));
    assert_eq!(Vec::from_iter(states), [(DeliveryState::Delivered, 1); 20]);
}
