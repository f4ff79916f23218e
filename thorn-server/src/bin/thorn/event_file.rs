//! The events of a file, read one at a time as the store asks for them.
//!
//! serde_json streams values that follow each other, but not the items of an array. So what stands
//! between events is skipped here, and serde_json finds where each event ends.

use std::io::{self, BufRead, Read};
use std::path::Path;

use serde::Deserialize;
use serde::de::IgnoredAny;
use thorn_core::internal::NewEvent;
use thorn_diesel::{Context, Thorn, ThornError};
use thorn_server::internal::EventInput;

use crate::{Result, input};

/// What an event may hold besides its payload.
const OVERHEAD: usize = 128 << 10;

pub struct EventFile {
    thorn: Thorn,
    name: String,
    text: Text,
    is_in_array: bool,
    /// The line that a fault is reported on.
    line: u64,
}

impl EventFile {
    pub fn open(thorn: Thorn, path: &Path) -> Result<Self> {
        let text = Text { reader: input::open(path)?, taken: Vec::new(), line: 1, last: 0 };
        Ok(Self { thorn, name: input::name_of(path), text, is_in_array: false, line: 1 })
    }

    /// `None` at the end of the file.
    fn read(&mut self) -> Result<Option<NewEvent>> {
        let has_event = self.skip_to_event()?;
        self.line = self.text.line;
        if !has_event && self.is_in_array {
            return Err("the array has no closing ], so the file may be cut short".into());
        }
        if !has_event {
            return Ok(None);
        }
        self.take_event()?;
        Ok(Some(EventInput::parse(&self.text.taken)?.prepare(&self.thorn, Context::new())?))
    }

    /// Whether there is another event. Its first character is then all that has been taken.
    fn skip_to_event(&mut self) -> io::Result<bool> {
        loop {
            match self.text.take_first_char()? {
                None => return Ok(false),
                Some('[') if !self.is_in_array => self.is_in_array = true,
                Some(']') if self.is_in_array => self.is_in_array = false,
                // Files that were joined have a byte-order mark in the middle.
                Some(c) if c.is_whitespace() || c == ',' || c == '\u{feff}' => {}
                Some(_) => return Ok(true),
            }
        }
    }

    /// Takes the rest of the event. What is wrong within its first line is left for its reader to say.
    fn take_event(&mut self) -> Result {
        let limit = self.thorn.admin().settings().payload_limit().saturating_add(OVERHEAD);
        let first = self.text.taken.clone();
        let rest = Read::take(&mut self.text, limit as u64);
        let mut parser = serde_json::Deserializer::from_reader(first.chain(rest));
        let Err(error) = IgnoredAny::deserialize(&mut parser) else { return Ok(()) };
        if error.is_io() {
            return Err(error.into());
        }
        let last_line = self.text.line;
        self.text.take_rest_of_line(limit)?;
        if self.text.taken.len() > limit {
            let advice = "send less data, or raise THORN_MAX_PAYLOAD";
            return Err(format!("it has more than {limit} bytes; {advice}").into());
        }
        if last_line == self.line {
            return Ok(());
        }
        let first_line = std::mem::replace(&mut self.line, last_line);
        // The parser counts its lines from the start of the event.
        let message = error.to_string();
        let fault = message.split(" at line ").next().unwrap_or_default();
        Err(format!("invalid JSON: {fault}, in the event that starts on line {first_line}").into())
    }
}

impl Iterator for EventFile {
    type Item = Result<NewEvent, ThornError>;

    fn next(&mut self) -> Option<Self::Item> {
        let event = self.read().map_err(|fault| {
            let place = format!("{}, line {}", self.name, self.line);
            ThornError::setting(place, format!("{fault} (nothing was sent)"))
        });
        event.transpose()
    }
}

/// The file's bytes. It keeps those of the present event, and counts the lines.
struct Text {
    reader: Box<dyn BufRead + Send>,
    taken: Vec<u8>,
    /// The line of the `last` byte that was taken. A line ends in LF, CRLF or CR.
    line: u64,
    last: u8,
}

impl Text {
    fn take_byte(&mut self) -> io::Result<Option<u8>> {
        let Some(&byte) = self.reader.fill_buf()?.first() else { return Ok(None) };
        self.reader.consume(1);
        if self.last == b'\n' || (self.last == b'\r' && byte != b'\n') {
            self.line += 1;
        }
        self.last = byte;
        self.taken.push(byte);
        Ok(Some(byte))
    }

    /// Forgets what was taken, and takes one character. Bytes that are not UTF-8 give U+FFFD.
    fn take_first_char(&mut self) -> io::Result<Option<char>> {
        self.taken.clear();
        let Some(first) = self.take_byte()? else { return Ok(None) };
        // The first byte of a character says how many it has.
        for _ in 1..first.leading_ones() {
            self.take_byte()?;
        }
        Ok(String::from_utf8_lossy(&self.taken).chars().next())
    }

    /// It stops once more than `limit` bytes are taken.
    fn take_rest_of_line(&mut self, limit: usize) -> io::Result<()> {
        while self.taken.len() <= limit
            && !b"\r\n".contains(&self.last)
            && self.take_byte()?.is_some()
        {}
        Ok(())
    }
}

/// One byte at a time, so that the parser reads nothing beyond its event.
impl Read for Text {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(first) = buffer.first_mut() else { return Ok(0) };
        let Some(byte) = self.take_byte()? else { return Ok(0) };
        *first = byte;
        Ok(1)
    }
}
