//! The service that turns the changes which triggers have saved into events. Workers and relays both
//! run it.

use std::sync::Arc;

use super::{Service, WorkSignal};
use crate::error::Result;
use crate::store::{ChangeStore, Notifier};

pub(crate) async fn capture(
    service: Service,
    signal: WorkSignal,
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
    signal.serve(step).await
}
