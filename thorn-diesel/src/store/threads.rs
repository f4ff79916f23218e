//! The threads that hold one store's connections, and the wait for them when it is dropped.
//!
//! A program mostly ends right after that. OpenSSL and Kerberos then free their state, and a thread
//! that is still opening, using or closing a connection through libpq crashes the process.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// A thread that takes longer is stuck in a call, and is left behind.
const WAIT_LIMIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Threads {
    handles: Mutex<Vec<JoinHandle<()>>>,
    is_closing: AtomicBool,
}

impl Threads {
    pub fn spawn(&self, name: &str, body: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        let handle = thread::Builder::new().name(name.to_owned()).spawn(body)?;
        let mut handles = self.handles();
        handles.retain(|other| !other.is_finished());
        handles.push(handle);
        Ok(())
    }

    /// Whether the store is being dropped, so that its threads should end.
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// Waits until all threads have ended, for at most `limit`.
    fn close(&self, limit: Duration) {
        self.is_closing.store(true, SeqCst);
        let began = Instant::now();
        while let Some(handle) = self.take_one() {
            // A job may have held the last reference to the store.
            if handle.thread().id() == thread::current().id() {
                continue;
            }
            // `join` has no time limit. It is still needed, to wait for thread-local destructors.
            while !handle.is_finished() && began.elapsed() < limit {
                thread::sleep(Duration::from_millis(1));
            }
            if handle.is_finished() {
                let _ = handle.join();
            }
        }
    }

    fn take_one(&self) -> Option<JoinHandle<()>> {
        self.handles().pop()
    }

    fn handles(&self) -> MutexGuard<'_, Vec<JoinHandle<()>>> {
        self.handles.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Waits for the threads when it is dropped. Their pools must have been dropped before.
pub(super) struct WaitOnDrop(pub Arc<Threads>);

impl Drop for WaitOnDrop {
    fn drop(&mut self) {
        self.0.close(WAIT_LIMIT);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{self, TryRecvError};

    use super::*;

    #[test]
    fn closing_tells_the_threads_and_waits_for_them() {
        let (threads, (end, ended)) = (Arc::new(Threads::default()), mpsc::channel());
        let shared = threads.clone();
        let body = move || {
            while !shared.is_closing() {
                thread::yield_now();
            }
            end.send(()).unwrap();
        };
        threads.spawn("test", body).unwrap();
        threads.close(Duration::from_secs(60));
        assert_eq!(ended.try_recv(), Ok(()));
    }

    #[test]
    fn a_stuck_thread_is_left_behind() {
        let threads = Threads::default();
        let ((_release, released), (end, ended)) = (mpsc::channel::<()>(), mpsc::channel());
        let body = move || _ = end.send(released.recv_timeout(Duration::from_secs(60)));
        threads.spawn("test", body).unwrap();
        threads.close(Duration::from_millis(10));
        assert_eq!(ended.try_recv(), Err(TryRecvError::Empty));
    }
}
