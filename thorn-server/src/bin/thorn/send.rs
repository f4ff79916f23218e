//! `thorn send`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use thorn_core::internal::{NewEvent, decode};
use thorn_diesel::{Context, Thorn, ThornError};
use thorn_server::internal::EventInput;

use crate::Result;
use crate::args::SendArgs;
use crate::output::print_line;

/// What a line may hold besides its payload.
const LINE_OVERHEAD: usize = 128 << 10;

pub async fn send(
    thorn: &Thorn,
    SendArgs { event, data, subject, series, sender, tenant, file }: SendArgs,
    as_json: bool,
) -> Result {
    if !thorn.admin().settings().is_sending() {
        tracing::warn!("THORN_DISPATCHER is disabled, so events are checked but not stored");
    }
    thorn.admin().store_declarations().await?;
    if let Some(path) = file {
        let count = thorn.send_all(Lines::open(thorn.clone(), &path)?).await?;
        return if as_json {
            print_line(json!({ "sent": count }))
        } else {
            print_line(format!("Sent {count} event{}.", if count == 1 { "" } else { "s" }))
        };
    }
    let mut input = EventInput::default();
    for (field, text) in [
        ("event", event),
        ("subject", subject),
        ("series", series),
        ("sender", sender),
        ("tenant", tenant),
    ] {
        text.inspect(|text| input.set(field, text));
    }
    data.map_or(Ok(()), |data| input.set_data(data.as_bytes()))?;
    let id = thorn.send_prepared(input.prepare(thorn, Context::new())?).await?;
    if as_json { print_line(json!({ "id": id })) } else { print_line(id) }
}

/// The events of a file, read as the store asks for them.
struct Lines {
    thorn: Thorn,
    name: String,
    reader: Box<dyn BufRead + Send>,
    number: u64,
}

impl Lines {
    fn open(thorn: Thorn, path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
        let open = || -> std::io::Result<Box<dyn BufRead + Send>> {
            let (source, size): (Box<dyn Read + Send>, _) = match is_stdin {
                true => (Box::new(std::io::stdin()), 0),
                false => File::open(path)
                    .and_then(|file| Ok((file.metadata()?.len(), file)))
                    .map(|(size, file)| (Box::new(file) as _, size))?,
            };
            // The bar draws itself only on a terminal.
            let template = if size > 0 {
                "{wide_bar} {bytes}/{total_bytes}, {eta} left"
            } else {
                "{spinner} {bytes} read"
            };
            let bar = ProgressBar::new(size)
                .with_style(ProgressStyle::with_template(template).map_err(std::io::Error::other)?);
            Ok(Box::new(BufReader::new(decode(BufReader::new(
                bar.with_finish(ProgressFinish::AndClear).wrap_read(source),
            ))?)))
        };
        Ok(Self {
            reader: open().map_err(|error| format!("cannot read {name}: {error}"))?,
            thorn,
            name,
            number: 0,
        })
    }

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
            match str::from_utf8(&line)
                .map(|text| text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
            {
                _ if line.is_empty() => return Ok(None),
                Ok("") => {}
                text => {
                    return Ok(Some(
                        EventInput::parse(text.map_or(&line, str::as_bytes))?
                            .prepare(&self.thorn, Context::new())?,
                    ));
                }
            }
        }
    }
}

/// A line with its end, which is LF, CRLF or CR. It stops soon after `limit` bytes.
fn next_line(reader: &mut impl BufRead, limit: usize) -> std::io::Result<Vec<u8>> {
    let mut line = Vec::new();
    while line.len() <= limit && !line.ends_with(b"\n") {
        let buffer = reader.fill_buf()?;
        let taken = match line.ends_with(b"\r") {
            true => usize::from(buffer.starts_with(b"\n")),
            false => buffer
                .iter()
                .position(|byte| b"\r\n".contains(byte))
                .map_or(buffer.len(), |end| end + 1),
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
