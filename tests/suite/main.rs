//! Every test that goes through the public interface, in one binary so that it is linked once.

mod api;
mod blog;
mod command;
mod configured;
mod connections;
mod crash;
mod declarations;
mod diesel_forms;
mod examples;
mod filters;
mod generic_connections;
mod input;
mod layers;
mod memos;
#[cfg(feature = "metrics")]
mod metrics;
mod muted_pools;
mod oracle;
mod orders;
mod parked;
mod pools;
#[cfg(feature = "postgres")]
mod postgres_only;
mod schemas;
#[cfg(feature = "services")]
mod services;
mod sqlite_only;
mod store;
mod support;
mod wire;

#[test]
fn each_mistake_gives_one_compile_error_on_the_token_at_fault() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
