//! The `thorn` command. Results go to standard output and logs to standard error.

mod args;
mod catalog;
mod database;
mod deliveries;
mod doctor;
mod env_file;
mod erase;
mod event_file;
mod handlers;
mod http;
mod input;
mod listen;
mod output;
mod parked;
mod recovery;
mod run;
mod send;
mod subscriptions;
mod tokens;

use std::process::ExitCode;

use clap::CommandFactory;
use thorn_diesel::{BoxError, Migration, Settings};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::args::{Cli, Command, Handlers};
use self::database::Database;
use self::output::{Output, print_line};

type Result<T = (), E = BoxError> = std::result::Result<T, E>;

fn main() -> ExitCode {
    start_logging();
    let cli = Cli::read();
    raise_limit_on_open_files();
    match run_on_one_thread(cli) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all that it wants, as in `thorn deliveries | head`.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::printable(&error.to_string()));
            ExitCode::FAILURE
        }
    }
}

fn start_logging() {
    let asked = std::env::var("RUST_LOG").ok().map(|targets| targets.parse::<Targets>());
    let shown = match &asked {
        Some(Ok(targets)) => targets.clone(),
        _ => Targets::new().with_target("thorn", tracing::Level::INFO),
    };
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr))
        .with(shown)
        .init();
    if let Some(Err(error)) = asked {
        tracing::warn!(%error, "RUST_LOG is not used; write it as in thorn=debug");
    }
}

/// The soft limit is often 1,024 only for the sake of old programs, and the hard one far higher.
fn raise_limit_on_open_files() {
    if let Err(error) = rlimit::increase_nofile_limit(1 << 20) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Handing requests from thread to thread costs more than it gains. For more cores, run more
/// workers.
fn run_on_one_thread(Cli { database_url, json, command }: Cli) -> Result {
    let output = if json { Output::Json } else { Output::Text };
    // This sets variables, so it comes before any thread starts.
    let database = Database::choose(database_url);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(execute(command, database, output));
    // A name lookup that hangs must not keep the process from ending.
    runtime.shutdown_background();
    result
}

fn is_broken_pipe(error: &BoxError) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

/// `database` may be an error, since some commands need none.
async fn execute(command: Command, database: Result<Database>, output: Output) -> Result {
    let database = || database.as_ref().map_err(ToString::to_string);
    let thorn = async || database()?.open(Settings::from_env()?).await;
    let new_thorn = async || database()?.open_or_create(Settings::from_env()?).await;
    match command {
        Command::Migrate { export: Some(folder) } => export(database()?, &folder, output),
        Command::Migrate { export: None } => {
            new_thorn().await?.migrate_async().await?;
            output.done("The tables are up to date.")
        }
        Command::Subscribe(new) => subscriptions::subscribe(&thorn().await?, *new, output).await,
        Command::Subscriptions { command } => {
            subscriptions::run(&thorn().await?, command, output).await
        }
        Command::Catalog { command } => catalog::run(&thorn().await?, command, output).await,
        Command::Send(event) => send::send(&thorn().await?, *event, output).await,
        Command::Deliveries(search) => deliveries::list(&thorn().await?, search, output).await,
        Command::Replay(which) => recovery::replay(&thorn().await?, which, output).await,
        Command::Cancel(which) => recovery::cancel(&thorn().await?, which, output).await,
        Command::Erase(whose) => erase::run(&thorn().await?, whose, output).await,
        Command::Parked { command } => parked::run(&thorn().await?, command, output).await,
        Command::Worker(args) => run::worker(&thorn().await?, args).await,
        Command::Relay(args) => run::relay(&thorn().await?, args).await,
        Command::Serve { listen } => run::serve(&new_thorn().await?, &listen).await,
        Command::Token(command) => tokens::run(thorn().await?, command, output).await,
        Command::Handlers(Handlers::List) => handlers::list(&thorn().await?, output).await,
        Command::Handlers(Handlers::Retire { name }) => {
            thorn().await?.retire_handler_async(&name).await?;
            output.done("Retired, with its backlog.")
        }
        Command::Listen(receiver) => listen::listen(receiver, output).await,
        Command::Doctor => doctor::run(database()?, output).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "thorn", &mut script);
            print_line(String::from_utf8_lossy(&script))
        }
    }
}

fn export(database: &Database, folder: &std::path::Path, output: Output) -> Result {
    tracing::info!("the migration is for {database}");
    let migration = Migration::for_url(database.url.expose())?;
    let write = || {
        std::fs::create_dir_all(folder)?;
        std::fs::write(folder.join("up.sql"), &migration.up)?;
        std::fs::write(folder.join("down.sql"), &migration.down)
    };
    write().map_err(|error| format!("cannot write to {}: {error}", folder.display()))?;
    output.done(&format!("Wrote up.sql and down.sql to {}.", folder.display()))
}
