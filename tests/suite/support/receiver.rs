//! A loopback HTTP server that records requests, and can answer as badly as a test asks.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::until;

#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    pub headers: HashMap<String, String>,
    pub body: String,
}

impl Request {
    pub fn event(&self) -> &str {
        &self.headers["hook-event"]
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    /// By the `standardwebhooks` crate.
    pub fn is_signed_by(&self, secret: &str) -> bool {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        standardwebhooks::Webhook::new(secret)
            .unwrap()
            .verify(self.body.as_bytes(), &headers)
            .is_ok()
    }
}

#[derive(Clone)]
pub enum Answer {
    Status(u16),
    /// A status, a line of headers and a body.
    Full(u16, String, String),
    /// This status, once `Receiver::release` has been called.
    Held(u16),
    After(Duration),
    /// 200, after which the connection is closed with no warning.
    ThenClose,
    /// 200, with a body in pieces of this size that has no end.
    Endless(usize, Duration),
}

type Script = dyn Fn(&Request, usize) -> Answer + Send + Sync;

struct Shared {
    script: Box<Script>,
    requests: Mutex<Vec<Request>>,
    connections: AtomicUsize,
    in_flight: AtomicUsize,
    most_in_flight: AtomicUsize,
    released: watch::Sender<bool>,
}

pub struct Receiver {
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
    servers: JoinSet<()>,
}

impl Receiver {
    pub async fn accepting() -> Self {
        Self::new(|_, _| Answer::Status(200)).await
    }

    /// `script` is given each request with the number of those before it.
    pub async fn new(script: impl Fn(&Request, usize) -> Answer + Send + Sync + 'static) -> Self {
        Self::serve(None, script).await
    }

    pub async fn serve(
        tls: Option<tokio_rustls::TlsAcceptor>,
        script: impl Fn(&Request, usize) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let [connections, in_flight, most_in_flight] = Default::default();
        let (script, released) = (Box::new(script), watch::Sender::new(false));
        let shared = Arc::new(Shared {
            script,
            requests: Mutex::default(),
            connections,
            in_flight,
            most_in_flight,
            released,
        });
        let mut servers = JoinSet::new();
        servers.spawn(accept(listener, tls, shared.clone()));
        Self { url: format!("http://127.0.0.1:{port}/hook"), port, shared, servers }
    }

    /// Listens on one more port, which a client takes for another host, and gives its URL.
    pub async fn another_host(&mut self) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        self.servers.spawn(accept(listener, None, self.shared.clone()));
        url
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    pub fn events(&self) -> Vec<String> {
        self.requests().iter().map(|request| request.event().to_owned()).collect()
    }

    /// How many requests came before the first for this event.
    pub fn place_of(&self, event: &str) -> Option<usize> {
        self.shared.requests.lock().unwrap().iter().position(|request| request.event() == event)
    }

    /// Drops the requests so far, which a long test could not keep. Counts start again from 0.
    pub fn forget(&self) {
        self.shared.requests.lock().unwrap().clear();
    }

    pub fn bodies(&self) -> Vec<String> {
        self.requests().into_iter().map(|request| request.body).collect()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn most_in_flight(&self) -> usize {
        self.shared.most_in_flight.load(SeqCst)
    }

    pub fn release(&self) {
        self.shared.released.send_replace(true);
    }

    pub async fn has(&self, count: usize) -> Vec<Request> {
        until(&format!("{count} requests have come"), || {
            (self.count() >= count).then(|| self.requests())
        })
        .await
    }
}

async fn accept(
    listener: TcpListener,
    tls: Option<tokio_rustls::TlsAcceptor>,
    shared: Arc<Shared>,
) {
    let mut clients = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        shared.connections.fetch_add(1, SeqCst);
        let (shared, tls) = (shared.clone(), tls.clone());
        while clients.try_join_next().is_some() {}
        clients.spawn(async move {
            match tls {
                Some(tls) => converse(tls.accept(stream).await?, &shared).await,
                None => converse(stream, &shared).await,
            }
        });
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    shared: &Shared,
) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(request) = read(&mut stream).await? {
        let answer = {
            let mut requests = shared.requests.lock().unwrap();
            requests.push(request.clone());
            (shared.script)(&request, requests.len() - 1)
        };
        shared.most_in_flight.fetch_max(shared.in_flight.fetch_add(1, SeqCst) + 1, SeqCst);
        let (status, headers, body) = match &answer {
            Answer::Status(status) => (*status, "", ""),
            Answer::Full(status, headers, body) => (*status, headers.as_str(), body.as_str()),
            Answer::Held(status) => shared
                .released
                .subscribe()
                .wait_for(|released| *released)
                .await
                .map(|_| (*status, "", ""))
                .unwrap(),
            Answer::After(wait) => (tokio::time::sleep(*wait).await, (200, "", "")).1,
            Answer::ThenClose => (200, "", ""),
            Answer::Endless(size, pause) => {
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                loop {
                    stream.write_all(&vec![b'x'; *size]).await?;
                    tokio::time::sleep(*pause).await;
                }
            }
        };
        shared.in_flight.fetch_sub(1, SeqCst);
        let end = if headers.is_empty() { "" } else { "\r\n" };
        stream
            .write_all(
                format!(
                    "HTTP/1.1 {status} X\r\n{headers}{end}content-length: {}\r\n\r\n{body}",
                    body.len()
                )
                .as_bytes(),
            )
            .await?;
        stream.flush().await?;
        if matches!(answer, Answer::ThenClose) {
            // The client learns of it only when it has sent its next request.
            return stream.fill_buf().await.map(drop);
        }
    }
    Ok(())
}

async fn read(stream: &mut (impl AsyncBufReadExt + Unpin)) -> std::io::Result<Option<Request>> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head).await? == 0 {
            return Ok(None);
        }
    }
    let pairs = head.lines().filter_map(|line| line.split_once(": "));
    let headers: HashMap<_, _> =
        pairs.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    let mut body =
        vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).await?;
    Ok(Some(Request {
        path: head.split(' ').nth(1).unwrap().to_owned(),
        headers,
        body: String::from_utf8(body).unwrap(),
    }))
}
