//! The service that ends the transactions of frozen processes, where the server's own timeouts
//! cannot. Workers and relays both run it.

use std::convert::Infallible;
use std::time::Duration;

use crate::store::Schema;

const INTERVAL: Duration = Duration::from_secs(5);

/// It is a second line of defence that needs a right of its own, so a failure is only logged.
pub(crate) async fn end_overdue_transactions(schema: &dyn Schema) -> Infallible {
    let mut has_warned = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        if let Err(error) = schema.end_overdue_transactions().await
            && !std::mem::replace(&mut has_warned, true)
        {
            let error = error.to_string();
            tracing::warn!(error, "cannot end the transactions of frozen processes");
        }
    }
}
