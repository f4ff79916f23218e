//! The service's own error, and the response to each.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use diesel_async::pooled_connection::deadpool::PoolError;

pub type Result<T, E = AppError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum AppError {
    #[error("a comment cannot be empty")]
    EmptyComment,
    #[error(transparent)]
    Database(#[from] diesel::result::Error),
    #[error(transparent)]
    Pool(#[from] PoolError),
}

impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        match self {
            Self::EmptyComment => (StatusCode::BAD_REQUEST, self.to_string()).into_response(),
            Self::Database(diesel::NotFound) => StatusCode::NOT_FOUND.into_response(),
            Self::Database(_) | Self::Pool(_) => {
                tracing::error!(error = %self, "a request failed");
                StatusCode::INTERNAL_SERVER_ERROR.into_response()
            }
        }
    }
}
