//! A worker's life: it starts the services, tells them when to look for work, and ends them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::attempt::Executor;
use super::claiming::claiming;
use super::fan_out::fan_out;
use super::maintenance::{MAINTENANCE_INTERVAL, heartbeat, maintenance};
use super::payloads::{Payloads, loading};
use super::recording::Recorder;
use super::refused_targets::RefusedTargets;
use super::renewal::renewal;
use super::scheduler::{Flow, Limits};
use super::sending::{FlowChannels, Sending, SendingHandle};
use super::survey::{Surveyor, survey};
use super::{Worker, WorkerDependencies, WorkerOptions};
use crate::error::{Error, Result};
use crate::resources::share_of_open_files;
use crate::service::{RunMode, Service, WorkSignal, capture, end_overdue_transactions};
use crate::store::{WakeReason, Wakeups};

/// What every service of one worker is given: the stores, and the ways to reach the other services.
#[derive(Clone)]
pub(super) struct Wiring {
    pub dependencies: Arc<WorkerDependencies>,
    pub mode: RunMode,
    /// The kinds of target that this worker has a transport for.
    pub kinds: Arc<[String]>,
    pub capture: WorkSignal,
    pub fan_out: WorkSignal,
    /// Why the last fan-out had to pass a tenant over.
    pub fan_out_fault: watch::Sender<Option<String>>,
    pub survey: Surveyor,
    pub refused_targets: Arc<RefusedTargets>,
    pub sending: SendingHandle,
    pub maintenance: WorkSignal,
}

impl Wiring {
    pub fn service(&self, name: &'static str) -> Service {
        Service::new(name, &self.dependencies.health, self.mode)
    }

    fn look_for_work(&self, reason: WakeReason) {
        self.capture.notify(reason);
        self.fan_out.notify(reason);
        self.survey.look();
    }
}

pub(super) async fn run(worker: Worker, stop: impl Future<Output = ()>) -> Result<()> {
    // The start itself may wait for a lock of a frozen process.
    let schema = worker.dependencies.schema.clone();
    tokio::select! {
        result = run_services(worker, stop) => result,
        never = end_overdue_transactions(&*schema) => match never {},
    }
}

async fn run_services(worker: Worker, stop: impl Future<Output = ()>) -> Result<()> {
    let Worker { dependencies, callbacks, mode, max_events, ttl } = worker;
    let transports = dependencies.startup.transports()?;
    let wakeups = mode.wakeups(&dependencies.notifier);
    let mut stop = pin!(async {
        let _ = tokio::time::timeout(ttl.unwrap_or(Duration::MAX), stop).await;
    });
    tokio::select! {
        started = start_up(&dependencies, mode) => started?,
        () = &mut stop => return Ok(()),
    }

    let limits = limits(&dependencies.options);
    let (sending, inputs) = SendingHandle::new();
    let wiring = Wiring {
        dependencies: dependencies.clone(),
        mode,
        kinds: transports.keys().cloned().collect(),
        capture: WorkSignal::default(),
        fan_out: WorkSignal::default(),
        fan_out_fault: watch::Sender::default(),
        survey: Surveyor::default(),
        refused_targets: Arc::new(RefusedTargets::new(&dependencies.health)),
        sending,
        maintenance: WorkSignal::default(),
    };
    let (payloads, payload_requests) = Payloads::new(limits.slots);
    let executor = Arc::new(Executor { dependencies, transports, payloads, callbacks });

    // Dropping a set ends its tasks. `finishing` are those that the attempts in flight need.
    let mut feeding = start_feeding(&wiring, wakeups);
    let mut finishing = JoinSet::new();
    finishing.spawn(loading(wiring.clone(), payload_requests));
    finishing.spawn(renewal(wiring.clone()));
    let flows = Flow::BOTH.map(|flow| start_flow(flow, &wiring, &executor, limits, &mut finishing));
    let sending = Sending::new(&wiring, executor, limits, flows, max_events);
    // This one alone ends by itself: after `max_events`, or once it has been told to stop.
    finishing.spawn(sending.run(inputs));

    let result = tokio::select! {
        result = first_to_end(&mut finishing) => return result,
        result = first_to_end(&mut feeding) => result,
        () = stop => Ok(()),
    };
    drop(feeding);
    wiring.sending.stop().await;
    let finished = first_to_end(&mut finishing).await;
    result.and(finished)
}

/// Waits for a database that is away. Any other failure at the start ends the worker.
async fn start_up(dependencies: &WorkerDependencies, mode: RunMode) -> Result<()> {
    dependencies.health.note_poll();
    let attempt = || async {
        match dependencies.start_up().await {
            Err(error @ Error::Store(_)) => Err(error),
            settled => Ok(settled),
        }
    };
    Service::new("start", &dependencies.health, mode).call(attempt).await?
}

fn limits(options: &WorkerOptions) -> Limits {
    let slots = options.max_in_flight.min(share_of_open_files());
    if slots < options.max_in_flight {
        tracing::warn!(
            max_in_flight = slots,
            "the limit on open files allows fewer attempts than THORN_MAX_IN_FLIGHT; raise it to \
             four times that setting"
        );
    }
    Limits {
        slots,
        slots_per_target: options.max_in_flight_per_target.min(slots),
        max_wait: (options.lease / 2).min(Duration::from_secs(5)),
    }
}

/// Starts the services that find work. They end only with an error, except [`until_idle`], whose end
/// stops a worker that has nothing left to do.
fn start_feeding(wiring: &Wiring, wakeups: Wakeups) -> JoinSet<Result<()>> {
    let WorkerDependencies { changes, notifier, consumer, .. } = &*wiring.dependencies;
    let mut tasks = JoinSet::new();
    let service = wiring.service("capture");
    tasks.spawn(capture(service, wiring.capture.clone(), changes.clone(), notifier.clone()));
    tasks.spawn(fan_out(wiring.clone()));
    tasks.spawn(survey(wiring.clone()));
    tasks.spawn(maintenance(wiring.clone()));
    tasks.spawn(heartbeat(wiring.clone()));
    tasks.spawn((wiring.dependencies.gauges)().map(Ok));
    tasks.spawn(poll(wiring.clone(), wakeups));
    match (wiring.mode, consumer) {
        (RunMode::UntilIdle, _) => drop(tasks.spawn(until_idle(wiring.clone()))),
        (mode, Some(consumer)) => drop(tasks.spawn(consumer.clone().run(mode))),
        (_, None) => {}
    }
    tasks
}

/// Starts the claiming and the recording of one flow.
fn start_flow(
    flow: Flow,
    wiring: &Wiring,
    executor: &Arc<Executor>,
    limits: Limits,
    tasks: &mut JoinSet<Result<()>>,
) -> FlowChannels {
    // Sending never waits for either: it makes one request at a time, and holds only so many claims.
    let (requests, requested) = mpsc::channel(1);
    let (outcomes, to_record) = mpsc::channel(limits.max_held());
    tasks.spawn(claiming(wiring.clone(), executor.clone(), flow, requested));
    tasks.spawn(Recorder::new(wiring.clone(), executor.clone(), to_record).run());
    FlowChannels { requests, outcomes, is_claiming: false }
}

async fn first_to_end(tasks: &mut JoinSet<Result<()>>) -> Result<()> {
    let ended = tasks.join_next().await.unwrap_or(Ok(Ok(())));
    ended
        .map_err(|error| Error::Conflict(format!("a service of the worker has failed: {error}")))?
}

/// Sends the services to look for work: at each wake-up, and after each interval in any case.
async fn poll(wiring: Wiring, mut wakeups: Wakeups) -> Result<()> {
    let WorkerDependencies { options, health, .. } = &*wiring.dependencies;
    let mut next_poll = pin!(sleep(Duration::ZERO));
    let mut next_maintenance = pin!(sleep(Duration::ZERO));
    loop {
        tokio::select! {
            () = wakeups.next() => wiring.look_for_work(WakeReason::Notified),
            () = &mut next_poll => {
                health.note_poll();
                wiring.refused_targets.forget_old(options.poll_interval);
                wiring.look_for_work(WakeReason::Poll);
                next_poll.set(sleep(options.poll_interval));
            }
            () = &mut next_maintenance => {
                wiring.maintenance.notify(WakeReason::Poll);
                next_maintenance.set(sleep(MAINTENANCE_INTERVAL));
            }
        }
    }
}

/// Ends after a round in which each service, in the order of an event's way, has done all that it
/// could, and nothing was claimed.
async fn until_idle(wiring: Wiring) -> Result<()> {
    let WorkerDependencies { options, work_queue, consumer, .. } = &*wiring.dependencies;
    if let Some(consumer) = consumer {
        consumer.clone().run(RunMode::UntilIdle).await?;
    }
    let service = wiring.service("survey");
    let mut claims_before = 0;
    loop {
        wiring.capture.notify_and_wait().await;
        wiring.fan_out.notify_and_wait().await;
        // Asked after the survey, this could miss a limit that has just run out.
        let is_limited = service.call(|| work_queue.is_rate_limited(wiring.kinds.clone())).await?;
        wiring.survey.sweep_and_wait().await;
        let claims = wiring.sending.claims_once_idle().await;
        if std::mem::replace(&mut claims_before, claims) != claims {
            continue;
        }
        if !is_limited {
            wiring.maintenance.notify_and_wait().await;
            let fault = wiring.fan_out_fault.borrow().clone();
            let fault = fault.or_else(|| wiring.refused_targets.fault());
            return fault.map_or(Ok(()), |fault| Err(Error::Store(fault.into())));
        }
        sleep(options.poll_interval).await;
    }
}
