//! The `thorn` command, and other processes that end with their test.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

use super::{Db, Kind, until};

/// Built with its default features, as `cargo install` would, and so with no C client library.
pub static THORN: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut build = Command::new(env!("CARGO"));
    build
        .args(["build", "--package", "thorn-server", "--message-format", "json"])
        .args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts watch these, and would run again because Cargo sets them for a test.
    for (name, _) in std::env::vars().filter(|(name, _)| {
        name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") || name == "OUT_DIR"
    }) {
        build.env_remove(name);
    }
    let built = build.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let messages = String::from_utf8(built.stdout).unwrap();
    messages
        .lines()
        .find_map(|line| {
            Some(serde_json::from_str::<Value>(line).ok()?["executable"].as_str()?.into())
        })
        .unwrap()
});

impl Db {
    /// An SQLite database in which the command has made the tables.
    pub fn migrated() -> Self {
        let db = Self::new(Kind::Sqlite);
        db.cli(&["migrate"]);
        db
    }

    /// Writes a file into the command's working folder.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// `thorn` on this database, in its folder, allowed to reach loopback receivers.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&*THORN);
        command
            .args(arguments)
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .env("DATABASE_URL", &self.url);
        command
            .env("THORN_ALLOW_NETWORKS", "127.0.0.0/8")
            .env("THORN_EVENT_TIMEOUT", "90s")
            .env_remove("RUST_LOG");
        command
    }

    /// What a successful run prints.
    pub fn cli(&self, arguments: &[&str]) -> String {
        succeeds(&mut self.command(arguments))
    }

    pub fn cli_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&succeeds(self.command(arguments).arg("--json"))).unwrap()
    }
}

/// As Windows saves "Unicode".
pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

/// `command` as a line of shell runs it, in which it is `"$@"`.
pub fn in_shell(line: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", line, "sh"]).arg(command.get_program()).args(command.get_args());
    shell.stdin(Stdio::null()).current_dir(command.get_current_dir().unwrap());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell
}

fn run(command: &mut Command) -> Output {
    tokio::task::block_in_place(|| {
        command.output().unwrap_or_else(|error| {
            panic!("{:?}: {error}; see scripts/setup", command.get_program())
        })
    })
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = run(command);
    assert!(
        status.success(),
        "{status}\n{}{}",
        String::from_utf8_lossy(&stdout),
        String::from_utf8_lossy(&stderr)
    );
    String::from_utf8(stdout).unwrap()
}

/// What a run that ends with `code` prints, on standard output and then standard error.
#[track_caller]
pub fn fails(command: &mut Command, code: i32) -> String {
    let Output { status, stdout, stderr } = run(command);
    let printed = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert_eq!(status.code(), Some(code), "{printed}");
    printed
}

/// A program that `scripts/setup` has put into its Python environment.
#[cfg(feature = "services")]
pub fn python_tool(name: &str) -> Command {
    let mut command = Command::new(repository().join("target/tools/python/bin").join(name));
    command.current_dir(repository().join("tests/tools"));
    command
}

/// A script of `tests/tools`, with the packages that `scripts/setup` has installed.
#[cfg(feature = "services")]
pub fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command
        .arg(repository().join("tests/tools").join(script))
        .env("NODE_PATH", repository().join("target/tools/node_modules"));
    command
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A process in the background. Dropping it sends SIGKILL.
pub struct Process {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(&log).unwrap();
        Self { child: command.stdout(file()).stderr(file()).spawn().unwrap(), log }
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// Waits for a whole line with `words`, and gives the word that follows them.
    pub async fn says(&self, words: &str) -> String {
        let word = |log: String| {
            Some(log.split_once(words)?.1.split_once('\n')?.0.split(' ').next()?.to_owned())
        };
        until(&format!("the process says {words:?}"), || word(self.log())).await
    }

    /// A file of the process under `/proc`.
    pub fn proc_file(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.child.id()))
                .status()
                .unwrap()
                .success()
        );
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        until("the process ends", || self.child.try_wait().unwrap()).await.code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!(
                "the process said:\n{}",
                Vec::from_iter(self.log().lines().rev().take(20)).join("\n")
            );
        }
    }
}
