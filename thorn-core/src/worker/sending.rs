//! The service that owns the scheduler. It tells it what has happened, and does what it decides:
//! it starts attempts, and passes requests for claims and outcomes on to the other services.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::{self, JoinError, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, sleep};

use super::attempt::{Attempted, Executor};
use super::claiming::{Claimed, OpenClaim};
use super::recording::{Recorded, Unrecorded};
use super::run::Wiring;
use super::scheduler::{Flow, Limits, Queued, Scheduler, TICK};
use crate::error::Result;
use crate::service::Progress;
use crate::store::{DueTarget, Lease, Outcome, WantedClaims};
use crate::subscription::TargetId;

/// How long a stopping worker keeps trying to record, after its attempts have ended.
const FINAL_RECORD_TIMEOUT: Duration = Duration::from_secs(5);

/// What the other services tell this one, or ask of it.
pub(super) enum Input {
    Found(Vec<DueTarget>),
    FoundAgain(Vec<TargetId>, oneshot::Sender<bool>),
    Claimed(Flow, Vec<Claimed>),
    Recorded(Recorded),
    Leases(oneshot::Sender<Vec<Lease>>),
    ClaimsOnceIdle(oneshot::Sender<u64>),
    Stop,
}

/// The way to this service. Once it has ended the worker is ending too, so inputs are dropped.
#[derive(Clone)]
pub(super) struct SendingHandle(mpsc::Sender<Input>);

impl SendingHandle {
    pub fn new() -> (Self, mpsc::Receiver<Input>) {
        let (sender, inputs) = mpsc::channel(16);
        (Self(sender), inputs)
    }

    pub async fn found(&self, targets: Vec<DueTarget>) {
        if !targets.is_empty() {
            self.tell(Input::Found(targets)).await;
        }
    }

    /// Says whether the scheduler knew them all. The others must be [`found`](Self::found).
    pub async fn found_again(&self, targets: Vec<TargetId>) -> bool {
        self.ask(|reply| Input::FoundAgain(targets, reply)).await
    }

    pub async fn claimed(&self, flow: Flow, answers: Vec<Claimed>) {
        self.tell(Input::Claimed(flow, answers)).await;
    }

    pub async fn recorded(&self, recorded: Recorded) {
        self.tell(Input::Recorded(recorded)).await;
    }

    /// The leases of all claims whose outcome has not been recorded.
    pub async fn leases(&self) -> Vec<Lease> {
        self.ask(Input::Leases).await
    }

    /// Waits until nothing is held or known to be due, and says how many claims there have been.
    pub async fn claims_once_idle(&self) -> u64 {
        self.ask(Input::ClaimsOnceIdle).await
    }

    /// Makes it finish the attempts in flight, release all other claims, and end.
    pub async fn stop(&self) {
        self.tell(Input::Stop).await;
    }

    async fn tell(&self, input: Input) {
        let _ = self.0.send(input).await;
    }

    async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Input) -> T {
        let (reply, answer) = oneshot::channel();
        self.tell(question(reply)).await;
        match answer.await {
            Ok(answer) => answer,
            Err(_) => std::future::pending().await,
        }
    }
}

/// The ways to the claiming and the recording of one flow.
pub(super) struct FlowChannels {
    pub requests: mpsc::Sender<Vec<WantedClaims>>,
    pub outcomes: mpsc::Sender<Unrecorded>,
    pub is_claiming: bool,
}

pub(super) struct Sending {
    scheduler: Scheduler<OpenClaim>,
    executor: Arc<Executor>,
    flows: [FlowChannels; 2],
    attempts: JoinSet<Attempted>,
    /// For each attempt's task, the outcome that releases its claim if the task does not finish.
    releases: HashMap<task::Id, Outcome>,
    leases: HashSet<Lease>,
    claims_made: u64,
    attempts_left: u64,
    idle_waiter: Option<oneshot::Sender<u64>>,
    /// Counts as stalled while this process lacks the files or the memory for any attempt.
    progress: Arc<Progress>,
    is_paused: bool,
    is_stopping: bool,
    shutdown_timeout: Duration,
}

impl Sending {
    pub fn new(
        wiring: &Wiring,
        executor: Arc<Executor>,
        limits: Limits,
        flows: [FlowChannels; 2],
        max_attempts: Option<u64>,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(limits),
            executor,
            flows,
            attempts: JoinSet::new(),
            releases: HashMap::new(),
            leases: HashSet::new(),
            claims_made: 0,
            attempts_left: max_attempts.unwrap_or(u64::MAX),
            idle_waiter: None,
            progress: wiring.dependencies.health.watch("sending"),
            is_paused: false,
            is_stopping: false,
            shutdown_timeout: wiring.dependencies.options.shutdown_timeout,
        }
    }

    pub async fn run(mut self, mut inputs: mpsc::Receiver<Input>) -> Result<()> {
        let inputs = &mut inputs;
        self.work_until(inputs, Duration::MAX, |this| this.is_stopping || this.attempts_left == 0)
            .await;
        self.scheduler.stop();
        // After `max_events`, the attempts may take their time until the worker is told to stop.
        self.work_until(inputs, Duration::MAX, |this| this.is_stopping || this.attempts.is_empty())
            .await;
        self.work_until(inputs, self.shutdown_timeout, |this| this.attempts.is_empty()).await;
        self.attempts.abort_all();
        self.work_until(inputs, FINAL_RECORD_TIMEOUT, |this| this.scheduler.is_idle()).await;
        if !self.leases.is_empty() {
            tracing::warn!(
                "stopping with outcomes unrecorded; their deliveries will be attempted again"
            );
        }
        Ok(())
    }

    async fn work_until(
        &mut self,
        inputs: &mut mpsc::Receiver<Input>,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) {
        let mut time_is_up = pin!(sleep(limit));
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.obey_scheduler();
            if is_done(self) {
                return;
            }
            tokio::select! {
                Some(ended) = self.attempts.join_next_with_id() => {
                    self.attempt_ended(ended);
                    while let Some(ended) = self.attempts.try_join_next_with_id() {
                        self.attempt_ended(ended);
                    }
                }
                Some(input) = inputs.recv() => self.take(input),
                _ = ticks.tick(), if self.scheduler.has_lanes() => self.tick(),
                () = &mut time_is_up => return,
            }
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Found(targets) => targets.iter().for_each(|target| self.scheduler.found(target)),
            Input::FoundAgain(targets, reply) => {
                let known = targets.iter().filter(|target| self.scheduler.found_again(**target));
                let _ = reply.send(known.count() == targets.len());
            }
            Input::Claimed(flow, answers) => {
                self.flows[flow as usize].is_claiming = false;
                for Claimed { target, claims, has_more } in answers {
                    self.hold(&claims);
                    self.scheduler.claimed(target, claims, has_more);
                }
            }
            Input::Recorded(Recorded { leases, still_due, successors }) => {
                for (target, claims) in successors {
                    self.hold(&claims);
                    self.scheduler.take_successors(target, claims);
                }
                for lease in &leases {
                    self.leases.remove(lease);
                }
                self.scheduler.recorded(&leases, &still_due);
            }
            Input::Leases(reply) => drop(reply.send(self.leases.iter().copied().collect())),
            Input::ClaimsOnceIdle(reply) => self.idle_waiter = Some(reply),
            Input::Stop => {
                self.is_stopping = true;
                self.scheduler.stop();
            }
        }
    }

    fn hold(&mut self, claims: &[Queued<OpenClaim>]) {
        self.claims_made += claims.len() as u64;
        self.leases.extend(claims.iter().map(|queued| queued.lease));
    }

    fn attempt_ended(&mut self, ended: Result<(task::Id, Attempted), JoinError>) {
        let id = ended.as_ref().map_or_else(JoinError::id, |(id, _)| *id);
        let Some(release) = self.releases.remove(&id) else { return };
        let (mut outcome, ending) = match ended {
            Ok((_, Attempted::Ended(outcome, ending))) => {
                self.progress.note_progress();
                (outcome, Some(ending))
            }
            Ok((_, Attempted::NotSent(reason))) => {
                self.pause(&reason);
                (release, None)
            }
            Err(_) => (release, None),
        };
        if let Some(recording) = self.scheduler.finished(outcome.lease, ending, Instant::now()) {
            outcome.responsiveness = recording.responsiveness;
            outcome.wants_successor = recording.wants_successor;
            self.record(recording.flow, Unrecorded { outcome, can_wait: recording.can_wait });
        }
    }

    /// Starts nothing until the next tick, by when connections may have closed.
    fn pause(&mut self, reason: &str) {
        self.attempts_left = self.attempts_left.saturating_add(1);
        self.progress.note_waiting();
        if !std::mem::replace(&mut self.is_paused, true) {
            tracing::warn!(reason, "attempts wait for this process to have files or memory again");
        }
    }

    fn tick(&mut self) {
        self.is_paused = false;
        self.scheduler.tick(Instant::now());
        if !self.scheduler.has_lanes() {
            self.progress.note_progress();
        }
    }

    fn obey_scheduler(&mut self) {
        let now = Instant::now();
        while self.attempts_left > 0
            && !self.is_paused
            && let Some(OpenClaim { to, claim }) = self.scheduler.next_start(now)
        {
            self.attempts_left -= 1;
            let release = claim.release();
            let executor = self.executor.clone();
            let task = self.attempts.spawn(async move { executor.attempt(&to, claim).await });
            self.releases.insert(task.id(), release);
        }
        for flow in Flow::BOTH {
            self.request_claims(flow);
        }
        for (OpenClaim { claim, .. }, flow) in self.scheduler.take_released() {
            self.record(flow, Unrecorded { outcome: claim.release(), can_wait: false });
        }
        if let Some(waiter) = self.idle_waiter.take_if(|_| self.scheduler.is_idle()) {
            let _ = waiter.send(self.claims_made);
        }
    }

    fn request_claims(&mut self, flow: Flow) {
        let channels = &mut self.flows[flow as usize];
        if !channels.is_claiming && self.attempts_left > 0 {
            let wanted = self.scheduler.next_request(flow);
            channels.is_claiming = !wanted.is_empty() && channels.requests.try_send(wanted).is_ok();
        }
    }

    /// The channel has room for every claim that can be held, so this fails only as the worker ends.
    fn record(&self, flow: Flow, unrecorded: Unrecorded) {
        let _ = self.flows[flow as usize].outcomes.try_send(unrecorded);
    }
}
