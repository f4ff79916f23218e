//! Sending a model's event by hand.

use serde::Serialize;
use thorn_core::BoxError;
use thorn_core::internal::{EventEnvironment, NewEvent, Payload};
use uuid::Uuid;

use crate::backend::Backend;
use crate::connection::{Driver, Mode, ResultFuture};
use crate::error::Result;
use crate::model::{Change, FiredEvent, ModelEvent, Stored, WebhookModel, build_events, resource};
use crate::transaction::{EventBuilder, HookedCall, HookedConnection, Operation, Reply};
use crate::write::Action;

impl<M: WebhookModel> ModelEvent<M> {
    /// Sends the event about `instance` by hand, with the given `data`, and returns its id.
    ///
    /// The event's filters are not asked, and the row is not written.
    ///
    /// # Errors
    ///
    /// [`Error::Thorn`](crate::Error::Thorn) with `ThornError::Event` if `data` cannot be
    /// serialised or the event cannot be built. Storing the event can fail
    /// [as a hooked statement can](crate::RunHooked#errors).
    pub fn send<'a, H: HookedConnection>(
        &'a self,
        instance: &'a M,
        data: impl Serialize,
        conn: &'a mut H,
    ) -> Reply<'a, H, Uuid>
    where
        M: Stored<H::Backend>,
    {
        H::Mode::run(self.send_by_hand(instance, Some(Payload::new(&data)), conn.hooked_call()))
    }

    /// Sends the event by hand, as if `instance` had just been created.
    ///
    /// It returns the event's id, or `None` if `instance` does not pass the event's filters.
    ///
    /// # Errors
    ///
    /// The same as for [`send`](Self::send).
    pub fn send_from_instance<'a, H: HookedConnection>(
        &'a self,
        instance: &'a M,
        conn: &'a mut H,
    ) -> Reply<'a, H, Option<Uuid>>
    where
        M: Stored<H::Backend>,
    {
        let send = self
            .passes(&Change::of(Action::Create, instance))
            .then(|| self.send_by_hand(instance, None, conn.hooked_call()));
        H::Mode::run(async move {
            match send {
                Some(send) => send.await.map(Some),
                None => Ok(None),
            }
        })
    }

    fn send_by_hand<'a, DB: Backend>(
        &'a self,
        instance: &'a M,
        data: Option<Result<Payload, BoxError>>,
        hooked_call: HookedCall<'a, DB>,
    ) -> ResultFuture<'a, Uuid>
    where
        M: Stored<DB>,
    {
        Box::pin(async move {
            let data =
                data.transpose().map_err(|reason| thorn_core::Error::event(self.name(), reason))?;
            let fired_event = FiredEvent {
                event: self,
                change: Change::of(Action::Create, instance),
                data,
                change_index: 0,
            };
            let mut id = Uuid::nil();
            let sent = Box::new(ByHand { fired_event, id: &mut id });
            hooked_call.run(Operation::SendModelEvent(sent, resource::<M>())).await?;
            Ok(id)
        })
    }
}

/// One event to build, and where to leave its id for the sender.
struct ByHand<'a, M: WebhookModel> {
    fired_event: FiredEvent<'a, M>,
    id: &'a mut Uuid,
}

impl<'a, DB: Backend, M: Stored<DB>> EventBuilder<'a, DB> for ByHand<'a, M> {
    fn build_events<'c>(
        self: Box<Self>,
        driver: &'c mut dyn Driver<DB>,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>>
    where
        'a: 'c,
    {
        Box::pin(async move {
            let events = build_events(driver, vec![self.fired_event], environment).await?;
            if let Some((_, event)) = events.first() {
                *self.id = event.uuid;
            }
            Ok(events.into_iter().map(|(_, event)| event).collect())
        })
    }
}
