// Each item has one mistake, and must give one error.
#![allow(unused_imports)]
include!("prelude.in");

#[webhook_model]
enum NotAStruct {}

#[webhook_model]
struct Borrowed<'a> { state: &'a str }

#[derive(serde::Serialize, BusEvent)]
struct Viewed;

#[derive(serde::Serialize, BusEvent)]
#[event(kind = "page")]
struct PageViewed;

#[derive(serde::Serialize, BusEvent)]
struct PageLeft { #[event(key)] path: String }

fn main() {
    model_reverser!("route");
}

#[derive(serde::Serialize, BusEvent)]
#[event(key = "page", action = "shared")]
struct PageShared;
