//! A receiver that costs next to nothing, with a thread for each connection.
//!
//! It answers a request under `/slow/` after 100 ms, one under `/hang/` never, and any other at once.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use tempfile::NamedTempFile;

use crate::roles::Role;

const SLOW: Duration = Duration::from_millis(100);

/// A receiver in a process of its own.
pub struct Receiver {
    /// One for each of its hosts.
    pub urls: Vec<String>,
    /// The certificate of the authority that signed those of the hosts, if they speak TLS.
    pub root_ca: NamedTempFile,
    process: Role,
}

impl Receiver {
    pub fn plain() -> Self {
        Self::start(0)
    }

    /// Each host has a loopback address and a certificate of its own.
    pub fn with_tls(hosts: i32) -> Self {
        Self::start(hosts)
    }

    fn start(tls_hosts: i32) -> Self {
        let root_ca = NamedTempFile::new().unwrap();
        let path = root_ca.path().to_str().unwrap();
        let mut process = Role::start(["as-receiver", &tls_hosts.to_string(), path], &[]);
        Self { urls: process.line().split(' ').map(str::to_owned).collect(), root_ca, process }
    }

    pub fn url(&self) -> &str {
        &self.urls[0]
    }

    /// How many requests it has answered.
    pub fn count(&mut self) -> u64 {
        writeln!(self.process.0.stdin.as_mut().unwrap()).unwrap();
        self.process.line().parse().unwrap()
    }

    /// The rate at which `wrk` posts 200 bytes to it over 32 connections.
    pub fn wrk(&self) -> f64 {
        let script = NamedTempFile::new().unwrap();
        std::fs::write(&script, "wrk.method = 'POST'\nwrk.body = string.rep('x', 200)\n").unwrap();
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c32", "-d2s", "-s"]).arg(script.path()).arg(self.url());
        crate::roles::number_in_output(&mut wrk, "Requests/sec:")
    }
}

/// The life of that process. It prints its URLs, and then its count for each line of its input.
pub fn serve(tls_hosts: u32, root_ca: &str) {
    let count = Arc::new(AtomicU64::new(0));
    let counted = count.clone();
    let each = move || _ = counted.fetch_add(1, Relaxed);
    let authority = authority();
    std::fs::write(root_ca, authority.pem()).unwrap();
    let first_host = Ipv4Addr::new(127, 1, 0, 1).to_bits();
    let hosts = (0..tls_hosts).map(|index| Ipv4Addr::from_bits(first_host + index));
    let mut urls =
        Vec::from_iter(hosts.map(|host| listen(host, Some(tls(host, &authority)), each.clone())));
    if urls.is_empty() {
        urls.push(listen(Ipv4Addr::LOCALHOST, None, each));
    }
    println!("{}", urls.join(" "));
    std::io::stdin().lines().for_each(|_| println!("{}", count.load(Relaxed)));
}

fn key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name.push(DnType::CommonName, "Benchmark root");
    CertifiedIssuer::self_signed(root, key()).unwrap()
}

fn tls(host: Ipv4Addr, authority: &CertifiedIssuer<'_, KeyPair>) -> Arc<ServerConfig> {
    let key = key();
    let request = CertificateParams::new([host.to_string()]).unwrap();
    let certificate = request.signed_by(&key, authority).unwrap();
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ServerConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(builder.with_single_cert(vec![certificate.into()], key.into()).unwrap())
}

/// Listens in the background, calls `each` before each answer, and gives the URL.
pub fn listen(
    host: Ipv4Addr,
    tls: Option<Arc<ServerConfig>>,
    each: impl Fn() + Clone + Send + 'static,
) -> String {
    let listener = listener_with_backlog(host);
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (tls, each) = (tls.clone(), each.clone());
            stream.set_nodelay(true).unwrap();
            std::thread::spawn(move || match tls.map(ServerConnection::new) {
                Some(session) => converse(StreamOwned::new(session.unwrap(), stream), each),
                None => converse(stream, each),
            });
        }
    });
    url
}

/// The standard library's backlog is 128. Of a thousand connections at once, most would wait a
/// second for the kernel to try again.
fn listener_with_backlog(host: Ipv4Addr) -> TcpListener {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from((host, 0)).into()).unwrap();
    socket.listen(4096).unwrap();
    socket.into()
}

fn converse(stream: impl Read + Write, each: impl Fn()) -> std::io::Result<()> {
    let mut reader = BufReader::new(stream);
    let mut first_line = Vec::new();
    while reader.read_until(b'\n', &mut first_line)? > 0 {
        let length = content_length(&mut reader)?;
        std::io::copy(&mut reader.by_ref().take(length), &mut std::io::sink())?;
        if first_line.starts_with(b"POST /slow/") {
            std::thread::sleep(SLOW);
        }
        if !first_line.starts_with(b"POST /hang/") {
            each();
            reader.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")?;
        }
        first_line.clear();
    }
    Ok(())
}

/// Reads the rest of a request's head.
fn content_length(reader: &mut impl BufRead) -> std::io::Result<u64> {
    let mut length = 0;
    let mut line = Vec::with_capacity(128);
    while reader.read_until(b'\n', &mut line)? > 2 {
        if let Some((name, digits)) = line.split_at_checked(15)
            && name.eq_ignore_ascii_case(b"content-length:")
        {
            length = String::from_utf8_lossy(digits).trim().parse().unwrap_or(0);
        }
        line.clear();
    }
    Ok(length)
}
