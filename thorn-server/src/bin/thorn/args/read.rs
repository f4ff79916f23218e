//! Reading the command line, which may come from a script with the line ends of Windows, and may have a
//! secret in the wrong place.

use std::ffi::OsString;

use clap::Parser;

use super::Cli;

/// Flags whose values are compared as they are.
const EXACT: [&str; 6] = ["--owner", "--sender", "--tenant", "--subject", "--series", "--secret"];

impl Cli {
    /// Exits with 2 if the call is wrong.
    pub fn read() -> Self {
        let arguments = Vec::from_iter(std::env::args_os().map(without_line_end));
        let texts = Vec::from_iter(arguments.iter().filter_map(|argument| argument.to_str()));
        warn_of_outer_spaces(&texts);
        Self::try_parse_from(&arguments)
            .unwrap_or_else(|error| exit_without_secrets(&error, &texts))
    }
}

fn without_line_end(argument: OsString) -> OsString {
    argument.to_str().map(|text| text.trim_end_matches('\r').into()).unwrap_or(argument)
}

fn warn_of_outer_spaces(arguments: &[&str]) {
    let apart = arguments.windows(2).map(|pair| (pair[0], pair[1]));
    let joined = arguments.iter().filter_map(|argument| argument.split_once('='));
    for (flag, value) in apart.chain(joined) {
        if EXACT.contains(&flag) && value.trim() != value {
            tracing::warn!("the spaces around the value of {flag} count as a part of it");
        }
    }
}

/// clap quotes the argument that it cannot use.
fn exit_without_secrets(error: &clap::Error, arguments: &[&str]) -> ! {
    let message = error.to_string();
    let values = arguments.iter().map(|argument| match argument.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => value,
        _ => argument,
    });
    let secrets = values.filter(|value| value.contains("://") || value.contains("password="));
    let masked =
        secrets.fold(message.clone(), |message, secret| message.replace(secret, "(a URL)"));
    if masked == message {
        error.exit();
    }
    eprint!("{masked}");
    std::process::exit(error.exit_code())
}
