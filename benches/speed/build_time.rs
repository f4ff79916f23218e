//! What the attribute adds to a build: a library of 50 models with it, and without.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::report::Report;
use crate::rounds::{interleave, median};

const MODEL: &str = r#"
    pub mod modelN {
        use diesel::prelude::*;
        #[allow(unused_imports)]
        use thorn_diesel::prelude::*;
        diesel::table! { rows { id -> Integer, title -> Text, state -> Text, author -> Text, score -> Nullable<Integer> } }
        ATTRIBUTE
        #[derive(Queryable, Selectable, Identifiable)]
        pub struct Row { pub id: i32, pub title: String, pub state: String, pub author: String, pub score: Option<i32> }
    }
"#;

const ATTRIBUTE: &str = r#"#[webhook_model(
    on_create = ModelEvent::new("row.created"), on_change = ModelEvent::new("row.changed"), on_delete = ModelEvent::new("row.removed"),
    on_publish = ModelEvent::new("row.published").filter(state.now_eq("PUBLISHED")), sender_field = author,
)]"#;

/// The newest build of a library, which is the one that this benchmark was linked with.
fn newest(folder: &Path, name: &str) -> String {
    let is_it = |file: &std::fs::DirEntry| {
        file.file_name()
            .to_str()
            .is_some_and(|file| file.starts_with(&format!("lib{name}-")) && file.ends_with(".rlib"))
    };
    let found = std::fs::read_dir(folder)
        .unwrap()
        .flatten()
        .filter(is_it)
        .max_by_key(|file| file.metadata().unwrap().modified().unwrap());
    format!("--extern={name}={}", found.unwrap().path().display())
}

pub fn fifty_models(report: &Report) {
    let (folder, own) = (tempfile::tempdir().unwrap(), std::env::current_exe().unwrap());
    let libraries = own.parent().unwrap();
    let build = |attribute: &str| {
        let source = folder.path().join("lib.rs");
        std::fs::write(
            &source,
            String::from_iter((0..50).map(|n| {
                MODEL.replace("modelN", &format!("model{n}")).replace("ATTRIBUTE", attribute)
            })),
        )
        .unwrap();
        let (mut rustc, began) = (Command::new("rustc"), Instant::now());
        rustc
            .args([
                "--edition=2024",
                "--crate-type=lib",
                "-Cdebuginfo=2",
                "-Ccodegen-units=256",
                "-L",
            ])
            .arg(libraries)
            .arg("--out-dir")
            .arg(folder.path());
        assert!(
            rustc
                .args(["diesel", "thorn_diesel"].map(|name| newest(libraries, name)))
                .arg(source)
                .status()
                .unwrap()
                .success()
        );
        began.elapsed().as_secs_f64()
    };
    let [with, without] = interleave(3, [&mut || build(ATTRIBUTE), &mut || build("")])
        .map(|seconds| median(&seconds));
    report.figure(
        "A debug build of 50 models with 4 events each",
        &format!("{with:.1} s, against {without:.1} s without the attribute"),
    );
}
