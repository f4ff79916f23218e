//! The files that flags name. Each may be UTF-8 or UTF-16, and `-` is standard input.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use thorn_core::internal::decode;

use crate::Result;

/// The value of a flag that takes JSON: itself, or after `@` the text of the file that it names.
pub fn text_or_file(given: &str) -> Result<String> {
    let Some(path) = given.strip_prefix('@').map(Path::new) else { return Ok(given.to_owned()) };
    io::read_to_string(open(path)?).map_err(|error| cannot_read(path, &error))
}

/// What to call the file in a message.
pub fn name_of(path: &Path) -> String {
    if is_stdin(path) { "standard input".to_owned() } else { path.display().to_string() }
}

pub fn open(path: &Path) -> Result<Box<dyn BufRead + Send>> {
    let open = || {
        if is_stdin(path) {
            return with_progress(io::stdin(), 0);
        }
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        with_progress(file, size)
    };
    open().map_err(|error| cannot_read(path, &error))
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn cannot_read(path: &Path, error: &io::Error) -> thorn_diesel::BoxError {
    format!("cannot read {}: {error}", name_of(path)).into()
}

/// Reads `source` as UTF-8, with a progress bar if standard error is a terminal. A `size` of 0 is
/// unknown.
fn with_progress(
    source: impl Read + Send + 'static,
    size: u64,
) -> io::Result<Box<dyn BufRead + Send>> {
    let template = if size > 0 {
        "{wide_bar} {bytes}/{total_bytes}, {eta} left"
    } else {
        "{spinner} {bytes} read"
    };
    let style = ProgressStyle::with_template(template).map_err(io::Error::other)?;
    let bar = ProgressBar::new(size).with_style(style).with_finish(ProgressFinish::AndClear);
    let decoded = decode(BufReader::new(bar.wrap_read(source)))?;
    Ok(Box::new(BufReader::new(decoded)))
}
