//! The service that reads large events, once the scheduler has made room for them.

use tokio::sync::{mpsc, oneshot};

use super::run::Wiring;
use crate::error::Result;
use crate::event::EventId;
use crate::store::LoadedEvent;

const MAX_PER_CALL: usize = 32;

pub(super) struct PayloadRequest {
    event: EventId,
    reply: oneshot::Sender<Option<LoadedEvent>>,
}

/// An attempt's way to its event.
pub(super) struct Payloads(mpsc::Sender<PayloadRequest>);

impl Payloads {
    pub fn new(slots: usize) -> (Self, mpsc::Receiver<PayloadRequest>) {
        let (sender, requests) = mpsc::channel(slots);
        (Self(sender), requests)
    }

    /// `None` if the event's row is gone or damaged.
    pub async fn load(&self, event: EventId) -> Option<LoadedEvent> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(PayloadRequest { event, reply }).await;
        match answer.await {
            Ok(event) => event,
            // The worker is ending, which says nothing about the event.
            Err(_) => std::future::pending().await,
        }
    }
}

pub(super) async fn loading(
    wiring: Wiring,
    mut requests: mpsc::Receiver<PayloadRequest>,
) -> Result<()> {
    let service = wiring.service("loading");
    let mut batch = Vec::new();
    while requests.recv_many(&mut batch, MAX_PER_CALL).await > 0 {
        let ids: Vec<_> = batch.iter().map(|request| request.event).collect();
        let events = service.call(|| wiring.dependencies.work_queue.events(ids.clone())).await?;
        for PayloadRequest { event, reply } in batch.drain(..) {
            // The attempt may have been aborted.
            let _ = reply.send(events.get(&event).cloned());
        }
    }
    std::future::pending().await
}
