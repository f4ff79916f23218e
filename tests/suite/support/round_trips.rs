//! A loopback proxy that counts how often PostgreSQL's clients wait for it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use url::Url;

pub struct RoundTrips {
    /// The server's URL, through the proxy.
    pub url: String,
    count: Arc<AtomicUsize>,
}

impl RoundTrips {
    /// It has threads of its own, so that a blocking client cannot keep it from running.
    pub fn to(server: &str) -> Self {
        let mut url: Url = server.parse().unwrap();
        let server = url.socket_addrs(|| Some(5432)).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        let count = Arc::new(AtomicUsize::new(0));
        let counted = count.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                join(&client, &TcpStream::connect(&*server).unwrap(), counted.clone());
            }
        });
        Self { url: url.into(), count }
    }

    /// How many there have been since the last call, on all connections.
    pub fn take(&self) -> usize {
        self.count.swap(0, SeqCst)
    }
}

/// A round trip ends with the first bytes that the server sends after some from the client.
fn join(client: &TcpStream, server: &TcpStream, count: Arc<AtomicUsize>) {
    let has_asked = Arc::new(AtomicBool::new(false));
    let is_answering = has_asked.clone();
    pass_on(client, server, move || has_asked.store(true, SeqCst));
    pass_on(server, client, move || {
        count.fetch_add(usize::from(is_answering.swap(false, SeqCst)), SeqCst);
    });
}

fn pass_on(from: &TcpStream, to: &TcpStream, note: impl Fn() + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            note();
            to.write_all(&buffer[..length])?;
        }
        to.shutdown(Shutdown::Both)
    });
}
