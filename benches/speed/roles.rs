//! The other processes: a receiver that costs next to nothing, workers, and a relay.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use diesel::{Connection, ExpressionMethods, PgConnection};
use thorn_diesel::prelude::*;

use crate::model::posts;

/// No process outlives the benchmark by longer, even if that is killed.
const LIFETIME: Duration = Duration::from_secs(900);

/// Says whether the arguments named a role.
pub fn play(arguments: &[String]) -> bool {
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["as-receiver", delay] => {
            let (listener, count) =
                (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU64::new(0)));
            println!("{}", listener.local_addr().unwrap());
            let (delay, counted) = (Duration::from_millis(delay.parse().unwrap()), count.clone());
            std::thread::spawn(move || {
                receive(&listener, move || {
                    std::thread::sleep(delay);
                    counted.fetch_add(1, Relaxed);
                });
            });
            std::io::stdin().lines().for_each(|_| println!("{}", count.load(Relaxed)));
        }
        [role @ ("as-drainer" | "as-worker" | "as-relay"), url, ref count @ ..] => {
            let count = count.first().map_or(u64::MAX, |count| count.parse().unwrap());
            let thorn =
                Thorn::builder().settings(Settings::from_env().unwrap()).connect(url).unwrap();
            let run = async {
                match role {
                    "as-drainer" => thorn.worker().max_events(count).run_until_idle().await,
                    "as-worker" => thorn.worker().ttl(LIFETIME).run().await,
                    _ => thorn.relay().until_idle().run().await,
                }
            };
            // One thread, as in `thorn worker`.
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(run)
                .unwrap();
            println!("{} {}", peak_memory(), cpu_seconds("self"));
        }
        ["as-bulk-writer", url] => {
            let (thorn, mut conn) =
                (Thorn::builder().connect(url).unwrap(), PgConnection::establish(url).unwrap());
            let before = peak_memory();
            thorn_diesel::update(posts::table)
                .set(posts::state.eq("PUBLISHED"))
                .execute(&mut thorn.on(&mut conn))
                .unwrap();
            println!("{}", peak_memory() - before);
        }
        _ => return false,
    }
    true
}

/// Answers each request with 200, on a thread for each connection.
pub fn receive(listener: &TcpListener, each: impl Fn() + Clone + Send + 'static) {
    fn converse(stream: &TcpStream, each: impl Fn()) -> std::io::Result<()> {
        let (mut reader, mut line, mut length) = (BufReader::new(stream), Vec::new(), 0);
        stream.set_nodelay(true)?;
        while reader.read_until(b'\n', &mut line)? > 0 {
            if line == b"\r\n" {
                std::io::copy(
                    &mut reader.by_ref().take(std::mem::take(&mut length)),
                    &mut std::io::sink(),
                )?;
                each();
                (&*stream).write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")?;
            } else if let Some((_, digits)) = line
                .split_at_checked(15)
                .filter(|(name, _)| name.eq_ignore_ascii_case(b"content-length:"))
            {
                length = String::from_utf8_lossy(digits).trim().parse().unwrap_or(0);
            }
            line.clear();
        }
        Ok(())
    }
    for stream in listener.incoming().flatten() {
        let each = each.clone();
        std::thread::spawn(move || converse(&stream, each));
    }
}

/// In MiB.
fn peak_memory() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

/// The time that the live threads of a process have run for.
pub fn cpu_seconds(process: impl std::fmt::Display) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    threads
        .filter_map(|thread| {
            std::fs::read_to_string(thread.path().join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse::<f64>()
                .ok()
        })
        .sum::<f64>()
        / 1e9
}

pub struct Role(pub Child);

impl Role {
    pub fn start<const N: usize>(arguments: [&str; N], settings: &[(&str, &str)]) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .args(arguments)
            .env("THORN_ALLOW_NETWORKS", "127.0.0.0/8")
            .envs(settings.iter().copied());
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    pub fn line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap())
            .lines()
            .next()
            .expect("the process ended early")
            .unwrap()
    }
}

impl Drop for Role {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Receiver {
    pub url: String,
    process: Role,
}

impl Receiver {
    pub fn start(delay_ms: u32) -> Self {
        let mut process = Role::start(["as-receiver", &delay_ms.to_string()], &[]);
        Self { url: format!("http://{}/", process.line()), process }
    }

    pub fn count(&mut self) -> u64 {
        writeln!(self.process.0.stdin.as_mut().unwrap()).unwrap();
        self.process.line().parse().unwrap()
    }

    /// The rate at which `wrk` posts 200 bytes to it over 32 connections.
    pub fn wrk(&self) -> f64 {
        let script = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&script, "wrk.method = 'POST'\nwrk.body = string.rep('x', 200)\n").unwrap();
        let output = Command::new("wrk")
            .args(["-t1", "-c32", "-d1s", "-s"])
            .arg(script.path())
            .arg(&self.url)
            .output()
            .expect("wrk is installed");
        String::from_utf8(output.stdout)
            .unwrap()
            .split("Requests/sec:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}
