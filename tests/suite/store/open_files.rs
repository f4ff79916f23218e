//! Keeping within the limit on open files.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::RwLock;

use super::*;
use crate::api::{client, reply};
use crate::support::process::{Process, in_shell};
use crate::support::{Answer, PATIENCE, on_every_database};

on_every_database!(
    more_hosts_than_open_files_all_get_their_event,
    silent_clients_are_capped_and_time_out_while_the_api_and_deliveries_go_on,
);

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
    let (receiver, lookups) = (Receiver::accepting().await, AtomicUsize::new(0));
    let resolver = move |_: &str| match lookups.fetch_add(1, Ordering::SeqCst) {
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

async fn silent_clients_are_capped_and_time_out_while_the_api_and_deliveries_go_on(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    // Both have the same server, so each is tried on some database.
    let (command, words) = if kind == Kind::Postgres {
        ("worker", "Metrics are at ")
    } else {
        ("serve", "the API are at ")
    };
    let server = start_with_few_files(&service.db, &[command, "--listen", "127.0.0.1:0"]);
    let url: url::Url = server.says(words).await.parse().unwrap();
    let mut silent = Vec::new();
    for number in 0..1060 {
        let mut stream = TcpStream::connect(("127.0.0.1", url.port().unwrap())).await.unwrap();
        if number % 2 == 0 {
            stream.write_all(b"GET /healthz HTTP/1.1\r\nhost").await.unwrap();
        }
        silent.push(stream);
    }
    let health = reply(client().get(url.join("/healthz").unwrap()).timeout(PATIENCE)).await;
    assert!(health.status == 200 && open_files(&server) < 400);
    service.send(Event::new("a"), ());
    service.has_delivered(1).await;
    for stream in &mut silent {
        let closed = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut Vec::new())).await;
        assert!(closed.is_ok());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stall_in_a_body_make_room_for_others() {
    let db = Db::new(Kind::Sqlite);
    let server = start_with_few_files(&db, &["serve", "--listen", "127.0.0.1:0"]);
    let token = server.says("keep one):\n").await;
    let url: url::Url = server.says("the API are at ").await.parse().unwrap();
    let head = format!(
        "POST /hooks/ HTTP/1.1\r\nhost: thorn\r\nauthorization: Bearer {token}\r\n\
         content-length: 100\r\n\r\n{{"
    );
    let mut stalled = Vec::new();
    for _ in 0..300 {
        let mut stream = TcpStream::connect(("127.0.0.1", url.port().unwrap())).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        stalled.push(stream);
    }
    let health = reply(client().get(url.join("/healthz").unwrap()).timeout(PATIENCE)).await;
    assert_eq!(health.status, 200);
    // One that had kept its place until its body timed out would have been told so.
    let is_answered = |stream: &&TcpStream| stream.try_read(&mut [0]).is_ok_and(|count| count > 0);
    assert_eq!(stalled.iter().filter(is_answered).count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_raises_its_soft_limit_and_says_if_the_hard_one_is_too_low() {
    let service = Service::new(Kind::Sqlite);
    let line = r#"ulimit -S -n 100 && ulimit -H -n 400 && exec "$@""#;
    let worker = Process::start(&mut in_shell(line, &service.db.command(&["worker"])));
    assert_eq!(worker.says("max_in_flight=").await, "100");
}

/// A lookup has a thread and a socket, and cannot be cancelled.
#[tokio::test(flavor = "multi_thread")]
async fn a_lookup_that_outlasts_its_attempt_keeps_the_slot() {
    let (receiver, hangs) = (Receiver::accepting().await, Arc::new(RwLock::new(())));
    let (lookups, lock) = (Arc::new(AtomicUsize::new(0)), hangs.clone());
    let counter = lookups.clone();
    let resolver = move |_: &str| {
        counter.fetch_add(1, Ordering::SeqCst);
        drop(lock.blocking_read());
        Ok(vec![[127, 0, 0, 1].into()])
    };
    let settings = settings().retry(false).max_in_flight_per_target(2);
    let service =
        Service::built(Kind::Sqlite, Thorn::builder().settings(settings).resolver(resolver));
    service.subscribe_all("a", &[format!("http://hooks.test:{}/", receiver.port)]);
    let slow = Receiver::new(|_, _| Answer::After(Duration::from_millis(200))).await;
    service.subscribe("b", &slow);
    service.send_many(10, |_| Event::new("a").timeout(Duration::from_millis(10)));
    service.send_many(3, |_| Event::new("b").series("s"));

    lookups.store(0, Ordering::SeqCst);
    let hanging = hangs.write().await;
    let worker = service.thorn.worker().spawn();
    service.has_delivered(3).await;
    assert_eq!(lookups.load(Ordering::SeqCst), 2);
    drop(hanging);
    until("all have ended", || (service.count(DeliveryState::Pending) == 0).then_some(())).await;
    worker.shutdown().await.unwrap();
}

/// Each host answers a burst, and so has many idle connections, while one request to it hangs.
#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_to_hosts_that_are_in_use_keep_to_the_limit() {
    let service = Service::new(Kind::Sqlite);
    let mut receiver = Receiver::new(|request, _| match request.body.as_str() {
        "0" => Answer::Held(200),
        _ => Answer::After(Duration::from_millis(50)),
    })
    .await;
    let worker = start_with_few_files(&service.db, &["worker"]);
    for host in 1..=25 {
        service.subscribe_all(&format!("a{host}"), &[receiver.another_host().await]);
        service.send_many(32, |_| Event::new(format!("a{host}")));
        service.has_delivered(31 * host).await;
    }
    assert!(open_files(&worker) < 400, "{}", open_files(&worker));
}
