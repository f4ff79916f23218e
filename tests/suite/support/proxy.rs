//! A loopback TCP proxy, with which a test takes a shared server away from its own clients alone.
#![cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code))]

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use url::Url;

/// A silenced connection stays open at the server for this long. For ever would use up its connections.
const SILENCE_FOR_SERVER: std::time::Duration = std::time::Duration::from_secs(10);

pub struct Proxy {
    /// The server's URL, through the proxy.
    pub url: String,
    up: watch::Sender<bool>,
    silence: watch::Sender<()>,
    _server: JoinSet<()>,
}

impl Proxy {
    pub async fn to(server: &str) -> Self {
        Self::through(server, None).await
    }

    /// With `tls`, clients speak TLS to the proxy, and the URL's scheme gains an `s`.
    pub async fn through(server: &str, tls: Option<tokio_rustls::TlsAcceptor>) -> Self {
        let mut url: Url = server.parse().unwrap();
        let usual = [("postgres", 5432), ("mysql", 3306), ("redis", 6379), ("amqp", 5672)]
            .into_iter()
            .find(|(scheme, _)| url.scheme().starts_with(scheme));
        let target =
            format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(usual.unwrap().1));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        tls.iter().for_each(|_| url.set_scheme(&format!("{}s", url.scheme())).unwrap());
        let (up, mut server) = (watch::Sender::new(true), JoinSet::new());
        let silence = watch::Sender::new(());
        let (state, silenced) = (up.clone(), silence.clone());
        server.spawn(async move {
            let mut clients = JoinSet::new();
            while let Ok((mut client, _)) = listener.accept().await {
                let (target, tls, mut state) = (target.clone(), tls.clone(), state.subscribe());
                let mut silenced = silenced.subscribe();
                while clients.try_join_next().is_some() {}
                clients.spawn(async move {
                    if !*state.borrow() {
                        return;
                    }
                    let mut upstream = TcpStream::connect(target).await.unwrap();
                    let _ = (client.set_nodelay(true), upstream.set_nodelay(true));
                    tokio::select! {
                        _ = pass_on(&mut client, &mut upstream, tls) => return,
                        _ = state.changed() => return,
                        _ = silenced.changed() => {}
                    }
                    tokio::time::sleep(SILENCE_FOR_SERVER).await;
                    drop(upstream);
                    let _ = tokio::io::copy(&mut client, &mut tokio::io::sink()).await;
                });
            }
        });
        Self { url: url.into(), up, silence, _server: server }
    }

    /// The open connections stop passing bytes, and neither end is told. New ones work.
    pub fn silence(&self) {
        self.silence.send_replace(());
    }

    /// Cuts every connection. Unless `up`, new ones are cut too.
    pub fn cut(&self, up: bool) {
        self.up.send_replace(up);
    }
}

async fn pass_on(
    client: &mut TcpStream,
    upstream: &mut TcpStream,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> std::io::Result<(u64, u64)> {
    match tls {
        Some(tls) => tokio::io::copy_bidirectional(&mut tls.accept(client).await?, upstream).await,
        None => tokio::io::copy_bidirectional(client, upstream).await,
    }
}
