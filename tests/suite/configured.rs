//! Listeners and handlers that `thorn.toml` switches on.

use std::sync::mpsc;

use diesel::{Connection, ExpressionMethods, SqliteConnection};
use serde_json::{Map, Value};
use thorn_diesel::prelude::*;
use thorn_diesel::{Builder, delete, insert_into};

use crate::blog::{Blog, articles, tags};
use crate::store::Service;
use crate::support::Kind;
use crate::support::log::Log;

pub fn settings_from(toml: &str) -> Settings {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, toml).unwrap();
    Settings::from_file(&file).unwrap()
}

fn application(builder: Builder, toml: &str, calls: mpsc::Sender<String>) -> Builder {
    let handled = calls.clone();
    let audit = move |options: &Map<String, Value>| {
        let (tag, calls) = (options.get("tag").ok_or("give it a tag")?.clone(), calls.clone());
        Ok(AfterResourceChanged::any().call(move |impact| {
            calls.send(format!("{tag} {} {}", impact.action, impact.resource_name))
        }))
    };
    let index = Handler::blocking("index", move |event: Received| handled.send(event.name));
    builder.settings(settings_from(toml)).listener_factory("audit", audit).handler(index)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_file_names_listeners_with_their_filters_and_maps_keys_to_handlers() {
    let toml = "[handlers]\n'article.removed' = ['index']\n\
        [listeners.z]\nuse = 'audit'\ntag = 1\nresources = ['articles']\n\
        [listeners.audit]\ntag = 2\nactions = ['delete']\n";
    let (calls, heard) = mpsc::channel();
    let blog = Blog::with(Kind::Sqlite, |builder| application(builder, toml, calls));
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    insert_into(articles::table)
        .values(articles::title.eq("a"))
        .execute(&mut blog.thorn.on(conn))
        .unwrap();
    delete(articles::table).execute(&mut blog.thorn.on(conn)).unwrap();
    delete(tags::table).execute(&mut blog.thorn.on(conn)).unwrap();
    blog.events().await;
    assert_eq!(
        Vec::from_iter(heard.try_iter()),
        [
            "1 create articles",
            "1 delete articles",
            "2 delete articles",
            "2 delete tags",
            "article.removed"
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_file_makes_a_handler_eager_or_deferred() {
    let toml =
        "[handlers]\na = [{ name = 'now', eager = true }, { name = 'later', eager = false }]";
    let (calls, heard) = mpsc::channel();
    let handler = |name: &'static str| {
        let calls = calls.clone();
        Handler::blocking(name, move |_: Received| calls.send(name))
    };
    let builder = Thorn::builder().settings(settings_from(toml));
    let builder = builder.handler(handler("now")).handler(handler("later").eager());
    let service = Service::built(Kind::Sqlite, builder);
    service.send(Event::new("a"), ());
    assert_eq!(Vec::from_iter(heard.try_iter()), ["now"]);
    service.work().await;
    assert_eq!(Vec::from_iter(heard.try_iter()), ["later"]);
}

#[test]
fn a_handler_s_mode_that_is_unclear_is_refused() {
    for (entries, words) in [
        (
            "a = [{ name = 'x', eager = true }]\nb = [{ name = 'x', eager = false }]",
            "both eager and",
        ),
        ("a = [{ name = 'x', eagre = true }]", "eager = true }"),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("[handlers]\n{entries}")).unwrap();
        let error = Settings::from_file(&file).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_mistake_in_those_tables_is_named() {
    for (toml, words) in [
        ("[handlers]\na = ['indx']", r#"did you mean "index"?"#),
        ("[listeners.audt]", r#"did you mean "audit"?"#),
        ("[listeners.audit]", "listeners.audit: give it a tag"),
        (
            "[listeners.audit]\ntag = 1\nactions = ['remove']",
            "is not create, update, delete or read",
        ),
        ("", r#""index" has no key"#),
    ] {
        let error = application(Thorn::builder(), toml, mpsc::channel().0)
            .recording()
            .unwrap_err()
            .to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_listener_that_asks_for_what_it_cannot_hear_gets_a_warning() {
    let log = Log::start();
    let toml = "[listeners.deaf]\nuse = 'audit'\ntag = 1\nresources = ['tags', 'coment']\nactions = ['read', 'delete']\n\
        [listeners.sound]\nuse = 'audit'\ntag = 1\nresources = ['tags']\nactions = ['create']\n\
        [handlers]\na = ['index']";
    let singular = ResourceChanged::any().for_resources(["article"]).call(|_| Ok::<_, String>(()));
    application(Thorn::builder().listen(singular), toml, mpsc::channel().0).recording().unwrap();
    let [singular] = &log.lines_with(r#"takes the resource "article""#)[..] else {
        panic!("not one warning")
    };
    assert!(singular.contains(r#"did you mean "articles"?"#), "{singular}");
    let [resource, action] = &log.lines_with("listeners.deaf")[..] else {
        panic!("not two warnings")
    };
    assert!(resource.contains(r#"did you mean "comments"?"#), "{resource}");
    assert!(action.contains("`read`") && action.contains("`ResourceRead`"), "{action}");
    assert!(log.lines_with("listeners.sound").is_empty());
}

#[cfg(feature = "services")]
#[test]
fn a_redis_listener_for_reads_gets_a_warning() {
    let log = Log::start();
    let settings = settings_from("[listeners.views]\nuse = 'redis'\nactions = ['read']");
    Thorn::builder().settings(settings).recording().unwrap();
    assert_eq!(log.lines_with("listeners.views takes the action `read`").len(), 1);
}
