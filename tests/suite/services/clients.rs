//! Running tables of URLs through several clients, and seeing at the server how each connected.
//!
//! A row is `OUTCOME | VARIABLES | URL`, and may end in `| WORDS` that the `thorn` command must say.
//! The outcome is `tls`, `plain`, `socket` or `refused`, or `unseen` for a login to another server.
//! For `WORDS`, `nothing` means that it gives no warning.

use std::path::Path;
use std::process::{Command, Stdio};

use thorn_diesel::Thorn;

use crate::support::process::THORN;

/// No client of Thorn's may print it.
pub const PASSWORD: &str = "hush/7";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Client {
    Psql,
    /// The `thorn` command, with tokio-postgres and mysql_async.
    DefaultBuild,
    /// This program, with libpq and MySQL's C client. It runs the test of this name, which must begin
    /// with [`act_as_client`].
    CBuild(&'static str),
}

/// Connects and exits, if this process was started to be a client. A test cannot set its own variables.
pub fn act_as_client() {
    let Ok(url) = std::env::var("TEST_CLIENT_URL") else { return };
    let connected = Thorn::builder().connect(url).map(drop);
    std::process::exit(connected.inspect_err(|error| eprintln!("{error}")).is_err().into());
}

pub trait Server {
    /// The clients' working directory and home.
    fn folder(&self) -> &Path;

    /// Replaces the placeholders in a row.
    fn fill(&self, row: &str) -> String;

    /// Each login so far: its outcome, and who it was.
    fn logins(&self) -> Vec<(&'static str, String)>;
}

/// Each client must have each row's outcome, and all must log in as the same user to the same database.
#[track_caller]
pub fn check(server: &dyn Server, clients: &[Client], table: &str) {
    let mut faults = Vec::new();
    for row in table.lines().map(str::trim).filter(|row| !row.is_empty()) {
        let filled = server.fill(row);
        let cells = Vec::from_iter(filled.split('|').map(str::trim));
        let mut first_login = None;
        for client in clients {
            let before = server.logins().len();
            let mut command = command(*client, server.folder(), cells[1], cells[2]);
            let migrate = (*client == Client::DefaultBuild).then_some("migrate");
            let output = command.args(migrate).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            let last_login = server.logins().split_off(before).pop();
            let (outcome, login) = match output.status.code() {
                Some(0) => last_login.unwrap_or(("unseen", String::new())),
                Some(1 | 2) if !said.contains("panicked") => ("refused", String::new()),
                _ => ("crashed", String::new()),
            };
            let says_enough = match cells.get(3).filter(|_| *client == Client::DefaultBuild) {
                Some(&"nothing") => said.lines().all(|line| line.contains("INFO the database is")),
                Some(words) => said.contains(words),
                None => true,
            };
            let is_same_login = *first_login.get_or_insert(login.clone()) == login;
            let leaks = *client != Client::Psql && said.contains("hush");
            if outcome != cells[0] || !is_same_login || !says_enough || leaks {
                faults.push(format!("{row}\n    {client:?}: {outcome} {login} {said}"));
            }
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

pub fn command(client: Client, folder: &Path, variables: &str, url: &str) -> Command {
    let (program, arguments) = match client {
        Client::Psql => ("psql".into(), vec!["-wXc", "", "-d", url]),
        Client::DefaultBuild => (THORN.clone(), Vec::new()),
        Client::CBuild(test) => (std::env::current_exe().unwrap(), vec![test, "--nocapture"]),
    };
    let mut command = Command::new(program);
    command.args(arguments).current_dir(folder).stdin(Stdio::null()).env_clear();
    command.envs(std::env::vars().filter(|(name, _)| name.ends_with("PATH")));
    command.env("HOME", folder).env("DATABASE_URL", url).env("TEST_CLIENT_URL", url);
    command.envs(variables.split_whitespace().map(|pair| pair.split_once('=').unwrap()));
    command
}
