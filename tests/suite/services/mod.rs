//! Tests against other programs: brokers, a pooler, a mail server, a browser, and others' libraries.

mod broker;
#[cfg(feature = "schemars")]
mod catalog;
mod certificates;
mod clients;
mod console;
mod email;
#[cfg(feature = "mysql")]
mod mysql_urls;
mod outsiders;
mod pgbouncer;
mod postgres_cluster;
mod postgres_urls;
mod redis_list;

use crate::support::until;

/// A loopback port that was free a moment ago.
fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

async fn answers(port: u16) {
    until("the server listens", || std::net::TcpStream::connect(("127.0.0.1", port)).ok()).await;
}
