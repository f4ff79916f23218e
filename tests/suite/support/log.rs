//! The warnings and errors that this process logs, from any thread and any test.

use std::io;
use std::sync::{Mutex, Once};

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Tests share it, so each must look for words that only its own lines have.
pub struct Log;

impl Log {
    /// Collects what is logged from now on.
    pub fn start() -> Self {
        static STARTED: Once = Once::new();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        STARTED.call_once(|| subscriber.with_writer(|| Self).init());
        Self
    }

    pub fn lines_with(&self, words: &str) -> Vec<String> {
        let text = TEXT.lock().unwrap();
        let text = String::from_utf8_lossy(&text);
        text.lines().filter(|line| line.contains(words)).map(str::to_owned).collect()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
