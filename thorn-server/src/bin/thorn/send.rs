//! `thorn send`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use thorn_core::internal::{NewEvent, decode};
use thorn_diesel::{Context, Thorn, ThornError};
use thorn_server::internal::EventInput;

use crate::Result;
use crate::args::SendArgs;
use crate::output::Output;

/// What a line may hold besides its payload.
const LINE_OVERHEAD: usize = 128 << 10;

pub async fn send(
    thorn: &Thorn,
    SendArgs { event, data, subject, series, sender, tenant, file }: SendArgs,
    output: Output,
) -> Result {
    if !thorn.admin().settings().is_sending() {
        tracing::warn!("THORN_DISPATCHER is disabled, so events are checked but not stored");
    }
    thorn.admin().store_declarations().await?;
    if let Some(path) = file {
        let count = thorn.send_all(Lines::open(thorn.clone(), &path)?).await?;
        let text = format!("Sent {count} event{}.", if count == 1 { "" } else { "s" });
        return output.print(json!({ "sent": count }), text);
    }
    let mut input = EventInput::default();
    for (field, text) in [
        ("event", event),
        ("subject", subject),
        ("series", series),
        ("sender", sender),
        ("tenant", tenant),
    ] {
        if let Some(text) = text {
            input.set(field, &text);
        }
    }
    if let Some(data) = data {
        input.set_data(data.as_bytes())?;
    }
    let id = thorn.send_prepared(input.prepare(thorn, Context::new())?).await?;
    output.print(json!({ "id": id }), id)
}

/// The events of a file, read as the store asks for them.
struct Lines {
    thorn: Thorn,
    name: String,
    reader: Box<dyn BufRead + Send>,
    /// The number of the line that was read last.
    number: u64,
}

impl Lines {
    fn open(thorn: Thorn, path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
        let open = || {
            if is_stdin {
                return with_progress(io::stdin(), 0);
            }
            let file = File::open(path)?;
            let size = file.metadata()?.len();
            with_progress(file, size)
        };
        let reader = open().map_err(|error| format!("cannot read {name}: {error}"))?;
        Ok(Self { thorn, name, reader, number: 0 })
    }

    /// The event on the next line that is not blank, or `None` at the end of the file.
    fn read(&mut self) -> Result<Option<NewEvent>> {
        let limit = self.thorn.admin().settings().payload_limit().saturating_add(LINE_OVERHEAD);
        loop {
            self.number += 1;
            let line = next_line(&mut self.reader, limit)?;
            if line.len() > limit {
                return Err(format!(
                    "it has more than {limit} bytes; send less data, or raise THORN_MAX_PAYLOAD"
                )
                .into());
            }
            if line.is_empty() {
                return Ok(None);
            }
            // A line that is not UTF-8 goes to the parser as it is, which then says so.
            let json = match str::from_utf8(&line) {
                Ok(text) => {
                    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').as_bytes()
                }
                Err(_) => &line,
            };
            if !json.is_empty() {
                return Ok(Some(EventInput::parse(json)?.prepare(&self.thorn, Context::new())?));
            }
        }
    }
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

/// A line with its end, which is LF, CRLF or CR. It stops soon after `limit` bytes.
fn next_line(reader: &mut impl BufRead, limit: usize) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    while line.len() <= limit && !line.ends_with(b"\n") {
        let buffer = reader.fill_buf()?;
        let taken = if line.ends_with(b"\r") {
            // The line has ended, but an LF that follows belongs to it.
            usize::from(buffer.starts_with(b"\n"))
        } else {
            buffer
                .iter()
                .position(|byte| b"\r\n".contains(byte))
                .map_or(buffer.len(), |end| end + 1)
        };
        if taken == 0 {
            break;
        }
        line.extend(&buffer[..taken]);
        reader.consume(taken);
    }
    Ok(line)
}

impl Iterator for Lines {
    type Item = Result<NewEvent, ThornError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read()
            .map_err(|fault| {
                ThornError::setting(
                    format!("{}, line {}", self.name, self.number),
                    format!("{fault} (nothing was sent)"),
                )
            })
            .transpose()
    }
}
