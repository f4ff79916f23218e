//! A worker's loop. It overlaps the calls to the store with each other and with the attempts.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::attempt::Executor;
use super::lanes::Lanes;
use super::pace::Pace;
use super::stage::Stage;
use super::{Worker, WorkerDependencies, WorkerOptions};
use crate::clock::micros;
use crate::error::{Error, Result};
use crate::service::{MAX_FAILURES_IN_A_ROW, RunMode};
use crate::store::{
    ClaimBatch, ClaimRequest, ClaimResult, FanOutRequest, FanOutResult, MaintenanceCursor, Outcome,
    WakeReason,
};
use crate::subscription::router::Router;

/// While claims are queued, outcomes are gathered up to this many, or for this long.
const RECORD_BATCH: usize = 512;
const RECORD_LINGER: Duration = Duration::from_millis(50);

/// Nothing more is claimed while this many outcomes wait for the database.
const MAX_UNRECORDED: usize = 4096;

/// How long a stopping worker keeps trying to record, after its attempts have ended.
const FINAL_RECORD_TIMEOUT: Duration = Duration::from_secs(5);

const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(10);

/// The time after `wait`. The wait is cut to 30 years, so that `Duration::MAX` can stand for never.
fn after(wait: Duration) -> Instant {
    Instant::now() + wait.min(Duration::from_secs(30 * 365 * 86_400))
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    /// No attempt starts. Those in flight are aborted at this time.
    Stopping(Instant),
    /// The attempts have ended. The worker tries to record their outcomes until this time.
    Recording(Instant),
}

pub(super) struct WorkerLoop {
    dependencies: Arc<WorkerDependencies>,
    executor: Arc<Executor>,
    /// The kinds of target that this worker has a transport for.
    kinds: Arc<[String]>,
    router: Arc<Mutex<Router>>,
    lanes: Lanes,
    attempts: JoinSet<Outcome>,

    check: Stage<()>,
    fan_out: Stage<FanOutResult>,
    claim: Stage<ClaimResult>,
    record: Stage<usize>,
    renew: Stage<()>,
    maintenance: Stage<MaintenanceCursor>,
    heartbeat: Stage<()>,
    /// Whether a broker may have more events.
    consuming: bool,

    pace: Pace,
    /// When the last claim and the last fan-out began.
    claimed_at: Instant,
    fanned_out_at: Instant,
    /// Whether the last claim left due deliveries behind.
    behind: bool,
    /// The outcomes in the call to `record`. They stay here until it succeeds.
    recording: Arc<Vec<Outcome>>,
    maintenance_cursor: MaintenanceCursor,
    /// Whether due deliveries wait only for a rate limit, so that the worker is not idle.
    rate_limited: bool,
    /// Whether subscriptions have ended or targets were disabled. Maintenance then runs as soon as
    /// the worker is idle, to clear their backlog.
    needs_maintenance: bool,

    next_poll: Instant,
    next_due: Option<Instant>,
    next_record: Option<Instant>,
    next_renewal: Instant,
    next_maintenance: Instant,

    phase: Phase,
    mode: RunMode,
    attempts_left: u64,
    stop_at: Instant,
}

impl WorkerLoop {
    pub fn new(worker: Worker) -> Result<Self> {
        let Worker { dependencies, callbacks, mode, max_events, ttl } = worker;
        let transports = dependencies.startup.transports()?;
        let now = Instant::now();
        Ok(Self {
            kinds: transports.keys().cloned().collect(),
            executor: Arc::new(Executor {
                dependencies: dependencies.clone(),
                transports,
                callbacks,
            }),
            router: Arc::default(),
            lanes: Lanes::new(&dependencies.options),
            attempts: JoinSet::new(),
            check: Stage::new("start"),
            fan_out: Stage::new("fan-out"),
            claim: Stage::new("claim"),
            record: Stage::new("record"),
            renew: Stage::new("renew"),
            maintenance: Stage::new("clean-up"),
            heartbeat: Stage::new("upkeep"),
            consuming: dependencies.consumer.is_some(),
            pace: Pace::new(),
            claimed_at: now,
            fanned_out_at: now,
            behind: false,
            recording: Arc::default(),
            maintenance_cursor: MaintenanceCursor::default(),
            rate_limited: false,
            needs_maintenance: false,
            next_poll: now,
            next_due: None,
            next_record: None,
            next_renewal: now,
            next_maintenance: now,
            phase: Phase::Running,
            mode,
            attempts_left: max_events.unwrap_or(u64::MAX),
            stop_at: after(ttl.unwrap_or(Duration::MAX)),
            dependencies,
        })
    }

    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let mut wakeups = self.mode.wakeups(&self.dependencies.notifier);
        let (ready, is_ready) = watch::channel(false);
        let consumer = self.dependencies.consumer.clone();
        let mode = self.mode;
        let mut consume = pin!(async move {
            match consumer {
                Some(consumer) => consumer.run(is_ready, mode).await,
                None => Ok(()),
            }
        });
        self.dependencies.metrics.note_progress();
        let mut stop = pin!(stop);
        let mut timer = pin!(sleep_until(Instant::now()));
        self.check.want(WakeReason::Notified);
        loop {
            self.handle_deadlines();
            self.start_attempts();
            self.start_calls();
            if self.is_done() {
                return Ok(());
            }
            let deadline = self.next_deadline();
            if timer.deadline() != deadline || timer.is_elapsed() {
                timer.as_mut().reset(deadline);
            }
            let result = tokio::select! {
                Some(done) = self.attempts.join_next() => {
                    let now = Instant::now();
                    let others = std::iter::from_fn(|| self.attempts.try_join_next());
                    for outcome in [done].into_iter().chain(others).flatten() {
                        self.pace.attempt_ended(now);
                        self.lanes.finish(outcome);
                    }
                    Ok(())
                }
                result = self.check.finish() => result.map(|()| ready.send_modify(|ready| *ready = true)),
                result = self.fan_out.finish() => result.map(|done| self.fanned_out(done)),
                result = self.claim.finish() => result.map(|claimed| self.claimed(claimed)),
                result = self.record.finish() => result.map(|events| self.recorded(events)),
                result = self.renew.finish() => result,
                result = self.maintenance.finish() => result.map(|rest| self.maintained(rest)),
                result = self.heartbeat.finish() => result,
                () = wakeups.next() => {
                    self.look_for_work(WakeReason::Notified);
                    Ok(())
                }
                result = &mut consume, if self.consuming && self.phase == Phase::Running => {
                    result?;
                    self.consuming = false;
                    self.look_for_work(WakeReason::Notified);
                    Ok(())
                }
                () = &mut stop, if self.phase == Phase::Running => {
                    self.begin_stop();
                    Ok(())
                }
                () = &mut timer => Ok(()),
            };
            // A stage logs its failure and tries again. Only two kinds of failure end the worker:
            // one at start-up that is not the database's, and too many in a row when it should stop
            // when idle.
            match result {
                Err(error) if !matches!(error, Error::Store(_)) && !self.check.is_settled() => {
                    return Err(error);
                }
                Err(error)
                    if self.mode == RunMode::UntilIdle
                        && self.failures() >= MAX_FAILURES_IN_A_ROW =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
    }

    /// Asks for a fan-out, after which a claim always follows. If one is under way or wanted
    /// already, a claim is asked for now, so that due deliveries do not wait for it.
    fn look_for_work(&mut self, reason: WakeReason) {
        if !self.fan_out.is_settled() {
            self.claim.want(WakeReason::Poll);
        }
        self.fan_out.want(reason);
    }

    fn begin_stop(&mut self) {
        self.phase = Phase::Stopping(after(self.dependencies.options.shutdown_timeout));
    }

    /// Acts on the deadlines that have passed.
    fn handle_deadlines(&mut self) {
        let now = Instant::now();
        let WorkerOptions { poll_interval, lease, .. } = self.dependencies.options;
        if now >= self.next_poll {
            // A worker that stops when idle could otherwise be kept busy by its own polls.
            let first = !self.check.is_settled();
            if first || self.mode == RunMode::UntilStopped || self.lanes.held() > 0 {
                self.look_for_work(WakeReason::Poll);
            }
            self.lanes.prune();
            self.next_poll = after(poll_interval);
        }
        if self.next_due.take_if(|at| now >= *at).is_some() {
            self.claim.want(WakeReason::Notified);
        }
        if now >= self.next_renewal {
            if self.lanes.held() > 0 {
                self.renew.want(WakeReason::Notified);
            }
            self.next_renewal = after(lease / 3);
        }
        if now >= self.next_maintenance {
            self.maintenance.want(WakeReason::Poll);
            self.heartbeat.want(WakeReason::Poll);
            self.next_maintenance = after(MAINTENANCE_INTERVAL);
        }
        match self.phase {
            Phase::Running if now >= self.stop_at => self.begin_stop(),
            Phase::Stopping(deadline) if now >= deadline || self.attempts.is_empty() => {
                // Dropping the set aborts its tasks.
                self.attempts = JoinSet::new();
                self.lanes.release_all();
                self.phase = Phase::Recording(after(FINAL_RECORD_TIMEOUT));
            }
            _ => {}
        }
    }

    fn start_attempts(&mut self) {
        if self.phase != Phase::Running {
            return self.lanes.release_queued();
        }
        while self.attempts_left > 0
            && let Some(queued) = self.lanes.start_next()
        {
            self.attempts_left -= 1;
            let executor = self.executor.clone();
            self.attempts.spawn(async move { executor.attempt(&queued.to, queued.claim).await });
        }
        if self.attempts_left == 0 {
            self.lanes.release_queued();
            if self.attempts.is_empty() {
                self.phase = Phase::Recording(after(FINAL_RECORD_TIMEOUT));
            }
        }
    }

    fn start_calls(&mut self) {
        let dependencies = self.dependencies.clone();
        let WorkerDependencies { work_queue, options, .. } = &*dependencies;
        self.check.start(|_| Box::pin(dependencies.clone().start_up()));
        if !self.check.is_settled() {
            return;
        }
        self.gather_outcomes();
        self.record.start(|_| work_queue.record(self.recording.clone(), options.breaker));
        self.renew.start(|_| work_queue.renew(self.lanes.leases(), micros(options.lease)));
        if self.phase != Phase::Running || self.attempts_left == 0 {
            return;
        }
        let request = |lanes: &Lanes| {
            let mut capacity = lanes.capacity();
            let room = if lanes.outcomes.len() < MAX_UNRECORDED { self.attempts_left } else { 0 };
            capacity.total = capacity.total.min(usize::try_from(room).unwrap_or(usize::MAX));
            let lease = micros(options.lease);
            let probe_interval = options.breaker.probe_interval;
            ClaimRequest { kinds: self.kinds.clone(), capacity, lease, probe_interval }
        };
        self.claim.start(|_| {
            self.claimed_at = Instant::now();
            work_queue.claim(request(&self.lanes))
        });
        if self.pace.allows(
            self.lanes.queued(),
            !self.behind && self.claim.is_settled(),
            Instant::now(),
        ) {
            self.fan_out.start(|reason| {
                self.fanned_out_at = Instant::now();
                let limit = self.pace.limit;
                let stops_when_full = self.pace.is_kept();
                let request =
                    FanOutRequest { reason, limit, claim: request(&self.lanes), stops_when_full };
                let router = self.router.clone();
                let dependencies = dependencies.clone();
                Box::pin(async move {
                    let WorkerDependencies { changes, work_queue, .. } = &*dependencies;
                    let had_changes = changes.is_capturing() && changes.convert_oldest().await?;
                    let result = work_queue.fan_out(router, request).await?;
                    Ok(FanOutResult { more: result.more || had_changes, ..result })
                })
            });
        }
        self.maintenance
            .start(|_| work_queue.maintain(micros(options.retention), self.maintenance_cursor));
        self.heartbeat.start(|_| Box::pin(dependencies.clone().heartbeat()));
    }

    /// Makes the next batch to record, unless waiting would make it larger at no cost.
    fn gather_outcomes(&mut self) {
        if self.lanes.outcomes.is_empty() || !self.record.is_settled() {
            return;
        }
        let due = *self.next_record.get_or_insert_with(|| after(RECORD_LINGER));
        if self.lanes.queued() == 0
            || self.lanes.outcomes.len() >= RECORD_BATCH
            || Instant::now() >= due
        {
            self.recording = Arc::new(std::mem::take(&mut self.lanes.outcomes));
            self.next_record = None;
            self.record.want(WakeReason::Notified);
        }
    }

    fn fanned_out(&mut self, done: FanOutResult) {
        if done.more {
            self.fan_out.want(WakeReason::Notified);
        }
        // A claim follows even if this fan-out made no deliveries, since another worker may have.
        self.claim.want(WakeReason::Poll);
        self.needs_maintenance |= done.has_expired;
        self.pace.fanned_out(&done, Instant::now());
        self.queue_claims(done.batches, done.now, self.fanned_out_at);
    }

    fn claimed(&mut self, claimed: ClaimResult) {
        if self.fan_out.failures == 0 && self.record.failures == 0 {
            self.dependencies.metrics.note_progress();
        }
        if claimed.more {
            self.claim.want(WakeReason::Notified);
        }
        self.rate_limited = claimed.rate_limited;
        self.next_due =
            claimed.next_due.map(|wait| after(Duration::from_micros(wait.unsigned_abs())));
        self.behind = claimed.behind;
        self.queue_claims(claimed.batches, claimed.now, self.claimed_at);
    }

    fn queue_claims(&mut self, batches: Vec<ClaimBatch>, now: i64, asked_at: Instant) {
        for batch in batches {
            let to = self.executor.open(batch.subscription, &batch.target, now);
            self.lanes.add(batch.target.id, to, batch.claims, asked_at);
        }
    }

    fn recorded(&mut self, events: usize) {
        self.lanes.recorded(&std::mem::take(&mut self.recording));
        self.claim.want(WakeReason::Poll);
        if events > 0 {
            self.fan_out.want(WakeReason::Notified);
            // One of these system events may report a disabled target, whose backlog must now be
            // failed.
            self.needs_maintenance = true;
        }
    }

    fn maintained(&mut self, rest: MaintenanceCursor) {
        self.maintenance_cursor = rest;
        if rest.more {
            self.maintenance.want(WakeReason::Notified);
        }
    }

    fn is_done(&mut self) -> bool {
        let drained =
            self.lanes.held() == 0 && self.lanes.outcomes.is_empty() && self.record.is_settled();
        match self.phase {
            Phase::Recording(deadline) if Instant::now() >= deadline => {
                tracing::warn!(
                    "stopping with outcomes unrecorded; their deliveries will be attempted again"
                );
                true
            }
            Phase::Recording(_) => {
                drained && !self.claim.is_running() && !self.fan_out.is_running()
            }
            Phase::Stopping(_) => false,
            Phase::Running => {
                let idle = drained
                    && self.fan_out.is_settled()
                    && self.claim.is_settled()
                    && !self.rate_limited;
                if idle && std::mem::take(&mut self.needs_maintenance) {
                    self.next_maintenance = Instant::now();
                    return false;
                }
                idle && self.mode == RunMode::UntilIdle
                    && !self.consuming
                    && self.maintenance.is_settled()
                    && !self.heartbeat.is_running()
            }
        }
    }

    fn failures(&self) -> u32 {
        let stages = [
            self.check.failures,
            self.fan_out.failures,
            self.claim.failures,
            self.record.failures,
            self.maintenance.failures,
        ];
        stages.into_iter().max().unwrap_or(0)
    }

    fn next_deadline(&self) -> Instant {
        let phase = match self.phase {
            Phase::Running => self.stop_at,
            Phase::Stopping(_) if self.attempts.is_empty() => Instant::now(),
            Phase::Stopping(deadline) | Phase::Recording(deadline) => deadline,
        };
        let resumptions = [self.check.resume_at, self.record.resume_at, self.renew.resume_at];
        let while_running =
            [self.fan_out.resume_at, self.claim.resume_at, self.maintenance.resume_at];
        let now = Instant::now();
        let waits =
            resumptions.into_iter().chain(while_running.map(|at| at.filter(|at| *at > now)));
        let timers = [self.next_poll, self.next_renewal, self.next_maintenance];
        waits
            .chain([self.next_due, self.next_record, self.pace.deadline().filter(|at| *at > now)])
            .flatten()
            .chain(timers)
            .fold(phase, Instant::min)
    }
}
