//! Input as people write it gives the result of its clean form, or an error that names the cause.

mod advice;
mod cloud_events;
mod database;
mod event_files;
mod filters;
mod requests;
mod searches;
mod settings;
mod subscriptions;

use std::process::Command;

/// What a successful run logs.
#[track_caller]
fn log_of(command: &mut Command) -> String {
    crate::support::process::fails(command, 0)
}
