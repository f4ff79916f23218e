//! Spreading TLS handshakes out, so that our own work on them does not make attempts time out.
//!
//! To check a certificate can take milliseconds. If thousands of connections were opened at once, each
//! attempt would wait for the handshakes of all the others, and healthy targets would fail together.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

/// So many may begin within so long.
const BURST: usize = 64;
const PAUSE: Duration = Duration::from_millis(25);

pub(super) struct HandshakeTurns(Arc<Semaphore>);

impl Default for HandshakeTurns {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BURST)))
    }
}

impl HandshakeTurns {
    /// A turn is passed on by a task, and not at the end of the handshake. So a host that hangs does
    /// not keep it, and a runtime that is busy passes it on only once it has caught up.
    pub async fn wait(&self) {
        let turn = self.0.clone().acquire_owned().await;
        tokio::spawn(async move {
            tokio::time::sleep(PAUSE).await;
            drop(turn);
        });
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_begins_at_once_and_the_rest_in_turns() {
        let (turns, began) = (HandshakeTurns::default(), Instant::now());
        let wait = async |_| {
            turns.wait().await;
            began.elapsed()
        };
        let waits = futures_util::future::join_all((0..=2 * BURST).map(wait)).await;
        let at_once = waits.iter().filter(|wait| wait.is_zero()).count();
        assert_eq!((at_once, waits[2 * BURST]), (BURST, 2 * PAUSE));
    }
}
