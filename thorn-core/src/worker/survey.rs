//! The service that finds the targets with deliveries to claim, and tells the scheduler of them.
//!
//! A target is open from a time that its row holds, so the survey reads only those that have opened
//! since it last looked. One can be missed, because times do not commit in order. Each look therefore
//! goes a little way back, and now and then a sweep reads all that are open.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::run::Wiring;
use crate::clock::Micros;
use crate::error::Result;
use crate::service::{Service, WorkSignal};
use crate::store::{Openings, WakeReason};

const OVERLAP: Micros = 1_000_000;
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const FROM_START: Micros = Micros::MIN;

/// Asks for surveys. Its clones reach the same service.
#[derive(Clone, Default)]
pub(super) struct Surveyor {
    signal: WorkSignal,
    position: Arc<Mutex<Position>>,
    /// When a target is next known to open.
    alarm: watch::Sender<Option<Instant>>,
}

#[derive(Default)]
struct Position {
    /// The database's time up to which the open targets have been read.
    read_until: Micros,
    /// An earlier time from which to read them again.
    go_back_to: Option<Micros>,
    last_sweep: Option<Instant>,
}

impl Position {
    fn go_back(&mut self, to: Micros) {
        self.go_back_to = Some(self.go_back_to.map_or(to, |earlier| earlier.min(to)));
    }

    fn take_start(&mut self) -> Micros {
        self.go_back_to.take().map_or(self.read_until, |back| back.min(self.read_until))
    }
}

impl Surveyor {
    /// Looks for targets that others may have opened.
    pub fn look(&self) {
        let mut position = self.position();
        let mut from = position.read_until.saturating_sub(OVERLAP);
        if position.last_sweep.is_none_or(|at| at.elapsed() >= SWEEP_INTERVAL) {
            position.last_sweep = Some(Instant::now());
            from = FROM_START;
        }
        position.go_back(from);
        self.signal.notify(WakeReason::Poll);
    }

    /// Reads all targets that are open now.
    pub async fn sweep_and_wait(&self) {
        self.position().go_back(FROM_START);
        self.signal.notify_and_wait().await;
    }

    /// Looks for a target that opens at `open_at`, when that time has come. `now` is the database's.
    pub fn expect(&self, open_at: Micros, now: Micros) {
        self.position().go_back(open_at - 1);
        if open_at <= now {
            return self.signal.notify(WakeReason::Notified);
        }
        // Each survey sets the alarm again, so a far time can be cut short.
        let wait = Duration::from_micros(open_at.abs_diff(now)).min(Duration::from_secs(86_400));
        let at = Instant::now() + wait;
        self.alarm.send_if_modified(|alarm| {
            let is_earlier = alarm.is_none_or(|set| at < set);
            if is_earlier {
                *alarm = Some(at);
            }
            is_earlier
        });
    }

    /// The same for the targets that a call has left to open later.
    pub fn expect_next(&self, openings: &Openings) {
        if let Some(open_at) = openings.next_open_at {
            self.expect(open_at, openings.now);
        }
    }

    fn position(&self) -> MutexGuard<'_, Position> {
        self.position.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn ring_alarms(&self) -> Result<()> {
        let mut alarm = self.alarm.subscribe();
        loop {
            let at = *alarm.borrow_and_update();
            tokio::select! {
                _ = alarm.changed() => {}
                () = sleep_until(at.unwrap_or_else(Instant::now)), if at.is_some() => {
                    self.alarm.send_replace(None);
                    self.signal.notify(WakeReason::Notified);
                }
            }
        }
    }
}

pub(super) async fn survey(wiring: Wiring) -> Result<()> {
    let service = wiring.service("survey");
    tokio::select! {
        result = wiring.survey.signal.serve(|_| read_to_now(&wiring, &service)) => result,
        result = wiring.survey.ring_alarms() => result,
    }
}

async fn read_to_now(wiring: &Wiring, service: &Service) -> Result<bool> {
    let work_queue = &wiring.dependencies.work_queue;
    let mut after = wiring.survey.position().take_start();
    loop {
        let page = service.call(|| work_queue.survey(wiring.kinds.clone(), after)).await?;
        wiring.sending.found(page.targets).await;
        after = page.until;
        if page.until >= page.now {
            wiring.survey.position().read_until = page.now;
            if let Some(open_at) = page.next_open_at {
                wiring.survey.expect(open_at, page.now);
            }
            return Ok(false);
        }
    }
}
