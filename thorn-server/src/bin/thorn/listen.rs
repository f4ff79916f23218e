//! `thorn listen`: a receiver for trying subscriptions out.

use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde_json::json;
use thorn_diesel::{Verifier, VerifyError};
use thorn_server::internal::read_body;
use tokio::sync::watch;

use crate::Result;
use crate::args::ListenArgs;
use crate::http::{self, bind};
use crate::output::{Output, print_line, printable};
use crate::run::stop_signal;

const MAX_BODY: usize = 64 << 20;

pub async fn listen(
    ListenArgs { listen, secret, status, count }: ListenArgs,
    output: Output,
) -> Result {
    let verifier = Arc::new(secret.as_deref().map(Verifier::new).transpose()?);
    let status = StatusCode::from_u16(status)?;
    let stop = stop_signal()?;
    let listener = bind(&listen).await?;
    eprintln!(
        "Listening at http://{}/. To send here, set THORN_ALLOW_NETWORKS=127.0.0.0/8, or for a \
         subscription with an owner THORN_OWNER_ALLOW_NETWORKS.",
        listener.local_addr()?
    );
    let (left, mut counted) = watch::channel(count.unwrap_or(u64::MAX));
    let outcome = Arc::new(Mutex::new(Ok(())));
    let print_failure = outcome.clone();
    let receive = async move |headers: HeaderMap, body: Body| {
        let body = match read_body(&headers, body, MAX_BODY).await {
            Ok(body) => body,
            Err(status) => return status,
        };
        let verified = verifier.as_ref().as_ref().map(|verifier| verifier.verify(&headers, &body));
        if let Err(error) = print_request(&headers, &body, verified.as_ref(), output) {
            // Nobody has seen this request, or would see another.
            *print_failure.lock().unwrap_or_else(PoisonError::into_inner) = Err(error);
            left.send_replace(0);
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        left.send_modify(|left| *left = left.saturating_sub(1));
        if matches!(verified, Some(Err(_))) { StatusCode::UNAUTHORIZED } else { status }
    };
    let done = async move {
        tokio::select! {
            () = stop => {}
            _ = counted.wait_for(|left| *left == 0) => {}
        }
    };
    http::serve(listener, axum::Router::new().fallback(receive), done).await;
    std::mem::replace(&mut *outcome.lock().unwrap_or_else(PoisonError::into_inner), Ok(()))
}

/// `verified` is `None` if there is no secret to check the signature with.
fn print_request(
    headers: &HeaderMap,
    body: &[u8],
    verified: Option<&Result<(), VerifyError>>,
    output: Output,
) -> Result {
    let signature = match verified {
        None => "not checked; give --secret".to_owned(),
        Some(Ok(())) => "valid".to_owned(),
        Some(Err(error)) => format!("INVALID: {error}"),
    };
    let header = |name| {
        headers.get(name).map_or("-".into(), |value| String::from_utf8_lossy(value.as_bytes()))
    };
    let event = header("hook-event");
    let id = header("webhook-id");
    let body = String::from_utf8_lossy(body);
    match output {
        Output::Json => print_line(json!({
            "event": event,
            "id": id,
            "verified": verified.map(Result::is_ok),
            "body": body,
        })),
        Output::Text => print_line(format!(
            "{}  {}  signature {signature}\n{}",
            printable(&event),
            printable(&id),
            printable(&body)
        )),
    }
}
