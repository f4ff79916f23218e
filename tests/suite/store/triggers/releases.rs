//! Two releases of an application on one database.

use thorn_diesel::Clock;

use super::*;
use crate::blog::{CapturedItem, Item, items};
use crate::store::{DAY, MINUTE};
use crate::support::on_every_database;

on_every_database!(
    each_change_gives_one_event_while_capture_is_turned_on_and_rolled_back,
    another_application_s_hooked_model_neither_mutes_nor_takes_the_changes,
    an_older_release_that_restarts_takes_no_column_from_the_newer,
    changes_that_no_model_is_left_for_are_parked,
    an_outdated_worker_leaves_the_changes_to_the_new_release,
    changes_that_the_old_model_parked_are_retried_for_the_new_one,
);

fn hooked_insert(blog: &Blog, thorn: &Thorn, id: i32) {
    let insert = thorn_diesel::insert_into(items::table);
    let item = Item { id, code: id, n: 0 };
    connected!(blog.db.kind, &blog.db.url, |conn| {
        thorn.transaction(conn, |tx| {
            insert.values(&item).execute(tx)?;
            // A plain write follows, which the hooked one's note must not cover.
            let plain = format!("INSERT INTO items VALUES ({id} + 100, {id} + 100, 0)");
            tx.conn().batch_execute(&plain).map_err(Error::from)
        })
    })
    .unwrap();
}

fn written(ids: &[i32]) -> Vec<String> {
    ids.iter().map(|id| format!("item.written items/{id}")).collect()
}

async fn each_change_gives_one_event_while_capture_is_turned_on_and_rolled_back(kind: Kind) {
    let mut blog = Blog::with(kind, |builder| builder.model::<Item>());
    let older = blog.deploy::<CapturedItem>();
    blog.thorn.install_triggers().unwrap();
    hooked_insert(&blog, &older, 1);
    assert_eq!(blog.summary().await, written(&[1, 101]));

    // The newer release leaves a change behind, and its triggers.
    blog.db.run("INSERT INTO items VALUES (2, 2, 0)");
    let newer = std::mem::replace(&mut blog.thorn, older);
    assert_eq!(blog.summary().await, written(&[2]));
    hooked_insert(&blog, &blog.thorn, 3);
    assert_eq!(blog.summary().await, written(&[3, 103]));

    assert!(newer.remove_triggers("items").unwrap_err().to_string().contains("capture = triggers"));
    blog.db.run("INSERT INTO items VALUES (4, 4, 0)");
    blog.thorn.remove_triggers("items").unwrap();
    assert_eq!(blog.summary().await, written(&[4]));
    hooked_insert(&blog, &blog.thorn, 5);
    assert_eq!((blog.summary().await, blog.db.count("thorn_changes")), (written(&[5]), 0));
    blog.assert_no_fault();
}

mod audit {
    use super::*;

    diesel::table! {
        items { id -> Integer, code -> Integer, n -> Integer }
    }

    #[webhook_model(on_create = ModelEvent::new("audit.noted"))]
    #[derive(Queryable, Selectable, Insertable)]
    pub struct Item {
        pub id: i32,
        pub code: i32,
        pub n: i32,
    }
}

async fn another_application_s_hooked_model_neither_mutes_nor_takes_the_changes(kind: Kind) {
    let mut blog = Blog::with(kind, |builder| builder.model::<CapturedItem>());
    blog.thorn.install_triggers().unwrap();
    let capturing = blog.deploy::<audit::Item>();
    let insert = thorn_diesel::insert_into(audit::items::table);
    let item = audit::Item { id: 1, code: 1, n: 0 };
    connected!(kind, &blog.db.url, |conn| insert.values(&item).execute(&mut blog.thorn.on(conn)))
        .unwrap();
    assert_eq!(blog.summary().await, ["audit.noted items/1"]);
    blog.thorn = capturing;
    assert_eq!(blog.summary().await, written(&[1]));
}

async fn an_older_release_that_restarts_takes_no_column_from_the_newer(kind: Kind) {
    let (mut blog, clock) = (notes::<titled::Note>(kind, NOTES), Clock::new());
    let older = blog.release(|builder| builder.model::<titled::Note>().clock(clock.clone()));
    blog.deploy::<first::Note>();
    blog.thorn.install_triggers().unwrap();
    older.install_triggers().unwrap();
    let body = "b".repeat(1000);
    blog.db.run(&format!("INSERT INTO notes VALUES (1, 't', '{body}')"));
    assert_eq!(blog.rows().await, [format!("- > {body} 1 t")]);
    blog.assert_no_fault();

    // It was a rollback, and a day later the column is no longer worth its cost.
    clock.advance(DAY + MINUTE);
    older.install_triggers().unwrap();
    blog.db.run("DELETE FROM notes");
    assert_eq!(blog.db.count("thorn_changes WHERE length(old_row) < 100"), 1);
}

async fn changes_that_no_model_is_left_for_are_parked(kind: Kind) {
    let blog = notes::<titled::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b'); DROP TABLE notes");
    let later = blog.release(|builder| builder);
    assert!(later.check_triggers().unwrap()[0].contains("remove_triggers(\"notes\")"));
    later.remove_triggers("notes").unwrap();
    assert!(blog.only_parked().contains("triggers were removed"));
}

async fn an_outdated_worker_leaves_the_changes_to_the_new_release(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    let older = blog.deploy::<renamed::Note>();
    blog.migrate("ALTER TABLE notes RENAME COLUMN body TO content");
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    older.worker().run_until_idle().await.unwrap();
    assert_eq!(blog.db.count("thorn_changes WHERE error IS NULL"), 1);
    assert_eq!(blog.rows().await, ["- > b 1 t"]);
}

async fn changes_that_the_old_model_parked_are_retried_for_the_new_one(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.migrate("ALTER TABLE notes DROP COLUMN body");
    assert_eq!(blog.rows().await, NONE);
    assert!(blog.only_parked().contains("does not have"), "{}", blog.only_parked());
    assert!(blog.thorn.check_triggers().unwrap()[0].contains("reads the column \"body\""));

    blog.deploy::<titled::Note>();
    blog.thorn.install_triggers().unwrap();
    assert_eq!(blog.rows().await, ["- > 1 t"]);
}
