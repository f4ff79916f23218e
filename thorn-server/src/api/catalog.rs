//! `/catalog` and `/event-types`.
//!
//! All tenants share the catalog, so only the operator of all of them changes it.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Catalog;

use super::body::Body;
use super::call::to_the_end;
use super::{ApiError, ApiResult, Call};
use crate::caller::{Caller, Role};
use crate::type_input::TypeInput;

/// A client may send back what it has read. These fields are then ignored.
const READ_ONLY: [&str; 2] = ["resource", "fixed"];

async fn visible(call: &Call) -> Result<Catalog, ApiError> {
    let catalog = call.thorn.catalog_async().await?;
    Ok(if call.caller.role == Role::Operator { catalog } else { catalog.for_owners() })
}

pub(super) async fn names(call: Call) -> ApiResult {
    let catalog = visible(&call).await?;
    let shown =
        catalog.types().iter().map(|info| json!({ "name": info.name, "resource": info.resource }));
    Ok(Json(Vec::from_iter(shown)).into_response())
}

pub(super) async fn list(call: Call) -> ApiResult {
    Ok(Json(visible(&call).await?.types()).into_response())
}

pub(super) async fn show(call: Call) -> ApiResult {
    let found = call.thorn.admin().event_type(&call.id::<String>()?).await?;
    let found = found.filter(|info| !info.internal || call.caller.role == Role::Operator);
    Ok(Json(found.ok_or_else(ApiError::not_found)?).into_response())
}

/// The document is meant to be published, so even the operator must ask for the internal types.
pub(super) async fn export(call: Call) -> ApiResult {
    let mut catalog = visible(&call).await?;
    if !call.query_flag("internal")? {
        catalog = catalog.for_owners();
    }
    let title = call.thorn.admin().settings().console_options().name;
    Ok(Json(catalog.to_openapi(title)).into_response())
}

pub(super) async fn declare(call: Call) -> ApiResult {
    if call.caller != Caller::operator() {
        return Err(ApiError::forbidden(
            "Only the operator of all tenants may change the catalog.",
        ));
    }
    let body = Body::read_any(&call)?.without(&READ_ONLY);
    let body = body.only(&["name", "description", "schema", "example", "internal"])?;
    let input = TypeInput {
        name: body.required_text("name")?,
        description: body.text("description")?.or(body.is_null("description").then(String::new)),
        schema: body.json("schema")?,
        example: body.json("example")?,
        internal: body.flag("internal")?,
    };
    Ok(Json(to_the_end(async move { input.declare(&call.thorn).await }).await?).into_response())
}

pub(super) async fn delete(call: Call) -> ApiResult {
    if call.caller != Caller::operator() {
        return Err(ApiError::not_found());
    }
    let name: String = call.id()?;
    let is_internal = call.thorn.admin().event_type(&name).await?.is_some_and(|info| info.internal);
    if is_internal && !call.query_flag("internal")? {
        let reason = "This type is internal, and without it owners can get its events. To delete it \
                      all the same, add ?internal=true.";
        return Err(ApiError::new(StatusCode::CONFLICT, reason));
    }
    call.thorn.remove_event_type_async(&name).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
