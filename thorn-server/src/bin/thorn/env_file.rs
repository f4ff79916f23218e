//! `.env`, which is found and read as Diesel's command does it.
//!
//! The file is the application's, so a line that is not for Thorn cannot stop the command. That is why
//! dotenvy, which stops at the first fault, is given one line at a time.

use std::collections::HashMap;
use std::env;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use thorn_core::internal::{counts_as_unset, decode};

use crate::Result;

const QUOTE_IT: &str = "write it as NAME=value, or with the value in single quotes";

/// The nearest `.env`, in the working folder or above it.
pub fn find() -> Option<PathBuf> {
    let folder = env::current_dir().ok()?;
    folder.ancestors().map(|folder| folder.join(".env")).find(|path| path.is_file())
}

/// Sets the variables in `text`, which is that of the file, that are neither set already nor among
/// the `unwanted`. No other thread may be running.
pub fn load(path: &Path, text: &str, unwanted: &[&str]) -> Result {
    let mut loaded = HashMap::new();
    for (line, number) in text.lines().zip(1..) {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let name = name_in(line);
        if unwanted.contains(&name) {
            continue;
        }
        if !is_for_thorn(name) {
            if is_for_thorn(&name.to_uppercase()) {
                tracing::warn!(
                    "{}, line {number}: {name} is not used; write it in capitals",
                    path.display()
                );
            }
            // libpq's variables count too, and so do those that a later line refers to.
            let _ = dotenvy::from_read(line.as_bytes());
            continue;
        }
        let outcome = match loaded.get(name) {
            Some(&(earlier, at)) if earlier != line => {
                Err(format!("line {at} gives it another value; remove one of the two"))
            }
            _ if is_set(name) => Ok(()),
            _ => {
                loaded.insert(name, (line, number));
                load_line(name, line)
            }
        };
        outcome.map_err(|reason| format!("{}, line {number}: {name}: {reason}", path.display()))?;
    }
    Ok(())
}

/// Bytes that are not UTF-8 are replaced, since they may well stand in a comment. So is NUL, on which
/// setting a variable would panic.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode(BufReader::new(File::open(path)?))?.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes).replace('\0', "\u{fffd}");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn is_for_thorn(name: &str) -> bool {
    name == "DATABASE_URL" || name.starts_with("THORN_")
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// The variable that a line is about, even if it is written for a shell of Windows.
fn name_in(line: &str) -> &str {
    let mut words = line.trim_start_matches("$env:").split_whitespace();
    let first = words.find(|word| !["export", "set", "SET"].contains(word)).unwrap_or_default();
    first.split(|c| !is_in_name(c)).next().unwrap_or_default()
}

fn is_set(name: &str) -> bool {
    env::var_os(name).is_some_and(|value| !counts_as_unset(name, &value.to_string_lossy()))
}

/// The errors do not quote the value, which may be a secret.
fn load_line(name: &str, line: &str) -> Result<(), String> {
    let (start, value) = line.split_once('=').ok_or(QUOTE_IT)?;
    let comment = [" #", "\t#"].iter().filter_map(|start| value.find(start)).min();
    let before_comment = value[..comment.unwrap_or(value.len())].trim();
    if refers_to_unset_variable(before_comment) {
        let reason = "its `$` stands for a variable that is not set; write ${NAME} for one that is, or \
                      put the value in single quotes";
        return Err(reason.to_owned());
    }
    // Other readers of `.env` take spaces with no quotes, as in `30 days`.
    let is_bare = !before_comment.contains(['"', '\'']);
    let line = if is_bare { format!("{start}=\"{before_comment}\"") } else { line.to_owned() };
    dotenvy::from_read_override(line.as_bytes()).map_err(|_| QUOTE_IT)?;

    let value = env::var(name).map_err(|_| QUOTE_IT)?;
    if value.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the text is not UTF-8; save the file as UTF-8".to_owned());
    }
    // The `\n` in a path of Windows has become a line break.
    if value.contains('\n') { Err(QUOTE_IT.to_owned()) } else { Ok(()) }
}

/// dotenvy would put nothing in its place, and so cut a password that has a `$`.
fn refers_to_unset_variable(value: &str) -> bool {
    let is_unset = |reference: &str| {
        let name = match reference.strip_prefix('{') {
            Some(braced) => braced.split('}').next(),
            // Without braces, dotenvy would end the name at an underscore.
            None => reference.split(|c| !is_in_name(c)).next().filter(|name| !name.contains('_')),
        };
        name.and_then(env::var_os).is_none()
    };
    !value.starts_with('\'') && value.replace("\\$", "").split('$').skip(1).any(is_unset)
}
