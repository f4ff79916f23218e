//! `/erasures`: erasing the data of a subject, a sender or a tenant.

use axum::Json;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Erasure;

use super::body::Body;
use super::call::to_the_end;
use super::{ApiError, ApiResult, Call};
use crate::caller::Role;

const FIELDS: [&str; 4] = ["tenant", "subject", "sender", "dry_run"];

pub(super) async fn erase(call: Call) -> ApiResult {
    let within = call.narrowed_by_body()?.filter(|caller| caller.role == Role::Operator);
    let within = within
        .ok_or_else(|| ApiError::forbidden("Only the operator of a tenant may erase its data."))?;
    let body = Body::read(&call, &FIELDS)?;
    let mut erasure = read_erasure(&body)?;
    if let Some(tenant) = within.tenant {
        erasure = erasure.tenant(tenant);
    }
    if body.flag("dry_run")? == Some(true) {
        erasure = erasure.dry_run();
    }
    let Erasure { tenant, dry_run, .. } = erasure.clone();
    let mut shown = json!(to_the_end(async move { call.thorn.erase_async(erasure).await }).await?);
    shown["tenant"] = tenant.into();
    shown["dry_run"] = dry_run.into();
    Ok(Json(shown).into_response())
}

fn read_erasure(body: &Body) -> Result<Erasure, ApiError> {
    // A client's unset variable must not turn the erasure of one subject into that of its tenant,
    // nor a dry run into a real one.
    if let Some(name) = FIELDS.into_iter().find(|name| body.is_null(name)) {
        return Err(ApiError::field(name, "give it a value, or leave it out"));
    }
    match (body.text("subject")?, body.text("sender")?, body.text("tenant")?) {
        (Some(_), Some(_), _) => {
            Err(ApiError::field("sender", "give a subject or a sender, not both"))
        }
        (Some(subject), None, _) => Ok(Erasure::of_subject(subject)),
        (None, Some(sender), _) => Ok(Erasure::of_sender(sender)),
        (None, None, Some(tenant)) => Ok(Erasure::of_tenant(tenant)),
        (None, None, None) => {
            Err(ApiError::field("subject", "give a subject or a sender, or a tenant alone"))
        }
    }
}
