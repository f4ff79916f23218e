//! The service that turns the changes which triggers have saved into events. Workers and relays both
//! run it.

use std::sync::Arc;

use super::{Service, Trigger};
use crate::error::Result;
use crate::store::{ChangeStore, Notifier};

pub(crate) async fn capture(
    service: Service,
    trigger: Trigger,
    changes: Arc<dyn ChangeStore>,
    notifier: Notifier,
) -> Result<()> {
    let step = |_| async {
        let had_changes =
            changes.is_capturing() && service.call(|| changes.convert_oldest()).await?;
        if had_changes {
            notifier.wake();
        }
        Ok(had_changes)
    };
    trigger.serve(step).await
}
