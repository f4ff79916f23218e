//! The benchmark's other processes, and what each has used.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use diesel::{Connection, ExpressionMethods, PgConnection};
use thorn_diesel::prelude::*;

use crate::model::posts;

/// No process outlives the benchmark by longer, even if that is killed.
const LIFETIME: Duration = Duration::from_secs(900);

/// Says whether the arguments named a role.
pub fn play(arguments: &[String]) -> bool {
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["as-receiver", tls_hosts, root_ca] => {
            rlimit::increase_nofile_limit(1 << 20).unwrap();
            crate::receiver::serve(tls_hosts.parse().unwrap(), root_ca);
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
            println!("{} {}", peak_memory("self"), cpu_seconds("self"));
        }
        ["as-bulk-writer", url] => {
            let (thorn, mut conn) =
                (Thorn::builder().connect(url).unwrap(), PgConnection::establish(url).unwrap());
            let before = peak_memory("self");
            thorn_diesel::update(posts::table)
                .set(posts::state.eq("PUBLISHED"))
                .execute(&mut thorn.on(&mut conn))
                .unwrap();
            println!("{}", peak_memory("self") - before);
        }
        _ => return false,
    }
    true
}

/// In MiB.
pub fn peak_memory(process: impl std::fmt::Display) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    number_after(&status, "VmHWM:") / 1024.0
}

/// Runs a program, and gives the number that it prints after `label`.
pub fn number_in_output(command: &mut Command, label: &str) -> f64 {
    let output = command.output().expect("scripts/bench installs it");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    number_after(&String::from_utf8_lossy(&output.stdout), label)
}

fn number_after(text: &str, label: &str) -> f64 {
    let (_, rest) = text.split_once(label).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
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
