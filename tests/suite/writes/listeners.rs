//! Listeners and eager handlers.

use std::sync::{Arc, Mutex};

use diesel::result::Error as DieselError;
use thorn_diesel::{AnyRecord, Context, Impact};

use super::prelude::*;

#[derive(Clone, Default)]
pub(super) struct Calls(Arc<Mutex<Vec<String>>>);

impl Calls {
    pub fn note(&self, line: String) -> Result<(), String> {
        self.0.lock().unwrap().push(line);
        Ok(())
    }

    pub fn listener(
        &self,
        tag: &'static str,
    ) -> impl Fn(&Impact<AnyRecord>) -> Result<(), String> + use<> {
        let calls = self.clone();
        move |impact| {
            let title = |row: &Option<Arc<AnyRecord>>| {
                row.as_ref().map_or("-".to_owned(), |row| {
                    row.fields()["title"].as_str().unwrap().to_owned()
                })
            };
            let records = Vec::from_iter(
                impact
                    .impacted_records
                    .iter()
                    .map(|record| format!("{}>{}", title(&record.old), title(&record.new))),
            );
            calls.note(format!(
                "{tag} {} {} {}",
                impact.action,
                impact.resource_name,
                records.join(" ")
            ))
        }
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A blog with a listener before commit, one after it, and an eager handler.
pub(super) fn heard() -> (Blog, Calls) {
    let calls = Calls::default();
    let eager = calls.clone();
    let blog = Blog::with(KIND, |builder| {
        builder
            .listen(
                AfterResourceChanged::any().call(|_| -> Result<(), String> {
                    panic!("a listener's panic changes nothing")
                }),
            )
            .listen(AfterResourceChanged::any().call(|_| Err("nor does its error")))
            .listen(
                AfterResourceChanged::any()
                    .for_resources(["articles"])
                    .call(calls.listener("after")),
            )
            .listen(
                ResourceChanged::any().for_resources(["articles"]).call(calls.listener("before")),
            )
            .listen(ResourceRead::any().call(calls.listener("read")))
            .handler(
                Handler::blocking("eager", move |event: Received| {
                    eager.note(format!("eager {}", event.name))
                })
                .on("user")
                .eager(),
            )
    });
    (blog, calls)
}

#[tokio::test(flavor = "multi_thread")]
async fn there_is_one_call_for_each_transaction_resource_and_action() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        let first = draft!("a", tx)?;
        done!(update(&first).set(articles::title.eq("A")).execute(tx))?;
        transaction!(tx, |inner| {
            done!(Event::new("user.lost").send((), inner))?;
            draft!("lost", inner).and(Err::<(), _>(DieselError::RollbackTransaction.into()))
        })
        .unwrap_err();
        draft!("b", tx)?;
        done!(Event::new("user.created").send((), tx))?;
        done!(delete(&first).execute(tx))?;
        assert_eq!(calls.take(), [""; 0]);
        Ok::<_, Error>(())
    })
    .unwrap();
    let groups = ["create articles ->a ->b", "update articles a>A", "delete articles A>-"];
    let expected = ["before", "after"]
        .into_iter()
        .flat_map(|tag| groups.map(|group| format!("{tag} {group}")));
    assert_eq!(calls.take(), Vec::from_iter(expected.chain(["eager user.created".to_owned()])));

    let read: Vec<Article> = done!(
        thorn_diesel::read(articles::table.order(articles::id)).load(&mut blog.thorn.on(conn))
    )
    .unwrap();
    assert_eq!((read.len(), calls.take()), (1, vec!["read read articles ->b".to_owned()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_runs_after_a_commit_that_did_not_happen() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    let after = || calls.take().into_iter().filter(|call| !call.starts_with("before")).count();
    transaction!(blog.thorn.on(conn), |tx| draft!("w1", tx)
        .and(Err::<(), _>(DieselError::NotFound.into())))
    .unwrap_err();
    assert_eq!(after(), 0);

    // MySQL has no deferred constraints.
    if KIND != Kind::Mysql {
        blog.db.run(
            "CREATE TABLE pins (user_id INTEGER REFERENCES users (id) DEFERRABLE INITIALLY DEFERRED)"
        );
        for (user, commits) in [(9, false), (1, true)] {
            let result = transaction!(blog.thorn.on(conn), |tx| {
                done!(tx.conn().batch_execute(&format!("INSERT INTO pins VALUES ({user})")))?;
                draft!(format!("try {user}"), tx)
            });
            assert_eq!((result.is_ok(), after()), (commits, usize::from(commits)));
        }
        assert_eq!(
            Vec::from_iter(blog.events().await.iter().map(|event| event.data["title"].clone())),
            ["try 1"]
        );
    }

    let swallowed = transaction!(blog.thorn.on(conn), |tx| {
        draft!("w12", tx)?;
        done!(tx.conn().batch_execute("INSERT INTO users VALUES (1, 'again')")).unwrap_err();
        Ok::<_, Error>(())
    });
    // Only PostgreSQL gives a transaction up after an error.
    let commits = KIND != Kind::Postgres;
    assert_eq!(
        (swallowed.is_ok(), after(), blog.events().await.len()),
        (commits, usize::from(commits), usize::from(commits))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn in_diesel_s_transaction_what_waits_for_the_commit_is_an_error() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    diesel_transaction!(conn, {
        let hooked = &mut blog.thorn.on(conn);
        for error in [
            draft!("a", hooked).unwrap_err(),
            done!(Event::new("user.created").send((), hooked)).unwrap_err(),
        ] {
            assert!(error.to_string().contains("`thorn.transaction`"), "{error}");
        }
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(
        (blog.db.count("articles"), blog.events().await.len(), calls.take().len()),
        (0, 0, 0)
    );

    let before = blog.db.connect(
        Thorn::builder()
            .reverser(|_: &thorn_diesel::Route<'_>| Ok(String::new()))
            .listen(ResourceChanged::any().call(calls.listener("before"))),
    );
    diesel_transaction!(
        conn,
        draft!("a", &mut before.on(conn)).and(draft!("b", &mut before.on(conn)))
    )
    .unwrap();
    assert_eq!(calls.take(), ["before create articles ->a", "before create articles ->b"]);
}

#[derive(Debug, PartialEq)]
enum AppError {
    Quota(Option<String>),
    Other(String),
}

impl std::fmt::Display for AppError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}

impl From<Error> for AppError {
    fn from(error: Error) -> Self {
        Self::Other(error.to_string())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_veto_rolls_back_and_keeps_its_type() {
    let veto = ResourceChanged::of::<Article>().for_actions([Action::Create]).call(|impact| {
        assert_eq!(
            (impact.record_id.is_some(), impact.uri.as_deref(), impact.params["blog"].as_str()),
            (true, Some("/b/7"), "7")
        );
        assert_eq!(impact.impacted_records[0].new.as_ref().unwrap().title, "a");
        Err(AppError::Quota(impact.user_id.clone()))
    });
    let blog = Blog::with(KIND, |builder| builder.listen(veto));
    let conn = &mut connect(&blog).await;
    let hooked =
        &mut blog.thorn.on(conn).context(Context::new().user("ada").uri("/b/7").param("blog", 7));
    let quota = AppError::Quota(Some("ada".into()));
    assert_eq!(
        transaction!(hooked, |tx| draft!("a", tx).map_err(AppError::from)).unwrap_err(),
        quota
    );
    assert_eq!(draft!("a", hooked).unwrap_err().listener_error(), Some(&quota));
    assert_eq!((blog.db.count("articles"), blog.events().await.len()), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_s_writes_are_captured_up_to_a_depth() {
    let count_up = listener_with!(ResourceChanged::of::<Item>(), |impact, tx| {
        let item = impact.impacted_records[0].new.clone().unwrap();
        if item.n < item.code {
            done!(update(&*item).set(items::n.eq(items::n + 1)).execute(tx))?;
        }
        Ok::<_, Error>(())
    });
    let blog = Blog::with(KIND, |builder| builder.listen(count_up));
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    done!(insert_into(items::table).values(Item { id: 1, code: 3, n: 0 }).execute(hooked)).unwrap();
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data[1][2].clone())),
        [0, 1, 2, 3]
    );
    let error =
        done!(insert_into(items::table).values(Item { id: 2, code: 99, n: 0 }).execute(hooked))
            .unwrap_err();
    assert!(error.to_string().contains("after 8 rounds"), "{error}");
    assert_eq!(blog.db.count("items"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_for_another_connection_is_an_error_and_not_a_skipped_check() {
    let listener = ResourceChanged::of::<Article>()
        .call_with::<diesel::SqliteConnection, String>(|_, _| Ok(()));
    let blog = Blog::with(KIND, |builder| builder.listen(listener));
    let result = draft!("a", &mut blog.thorn.on(&mut connect(&blog).await));
    let fits = std::any::TypeId::of::<Conn>() == std::any::TypeId::of::<diesel::SqliteConnection>();
    assert_eq!(
        (matches!(result, Err(Error::WrongConnection { .. })), blog.db.count("articles")),
        (!fits, fits.into())
    );
}
