//! The many-to-many events of a captured join table.

use super::*;
use crate::support::on_every_database;

on_every_database!(
    plain_statements_give_one_event_for_each_row_that_they_link,
    hooked_link_methods_give_their_events_once_and_behind_the_changes,
    the_links_of_a_row_that_is_gone_give_no_event,
);

diesel::table! {
    teams { id -> Integer }
}

diesel::table! {
    members (team_id, user_id) { team_id -> Integer, user_id -> Integer }
}

fn keys(change: &thorn_diesel::Change<'_, Team>) -> Vec<i64> {
    let mut keys = Vec::from_iter(change.related_keys.iter().filter_map(Value::as_i64));
    keys.sort_unstable();
    keys
}

#[webhook_model(
    on_join = ModelEvent::new("joined").dispatches_on_m2m_add(users).payload(keys),
    on_leave = ModelEvent::new("left").dispatches_on_m2m_remove(users).payload(keys),
    on_clear = ModelEvent::new("cleared").dispatches_on_m2m_clear(users).payload(keys),
    many_to_many(users = Member(team_id, user_id)),
)]
#[derive(Queryable, Selectable, Identifiable)]
struct Team {
    id: i32,
}

#[webhook_model(links(Team), capture = triggers)]
#[derive(Queryable, Selectable, Insertable)]
struct Member {
    team_id: i32,
    user_id: i32,
}

fn teams(kind: Kind) -> Blog {
    notes::<Member>(
        kind,
        "CREATE TABLE teams (id INTEGER PRIMARY KEY);
        CREATE TABLE members (team_id INTEGER, user_id INTEGER, PRIMARY KEY (team_id, user_id));
        INSERT INTO teams VALUES (1), (2)",
    )
}

async fn links(blog: &Blog) -> Vec<String> {
    let line = |one: Received| format!("{} {} {}", one.name, one.subject.unwrap(), one.data);
    blog.events().await.into_iter().map(line).collect()
}

async fn plain_statements_give_one_event_for_each_row_that_they_link(kind: Kind) {
    let blog = teams(kind);
    connected!(kind, &blog.db.url, |conn| for sql in [
        "BEGIN",
        "INSERT INTO members VALUES (1, 1), (1, 2), (2, 1)",
        "INSERT INTO members VALUES (1, 3)",
        "UPDATE members SET user_id = user_id + 10 WHERE team_id = 1 AND user_id > 1",
        "UPDATE members SET user_id = user_id",
        "DELETE FROM members WHERE team_id = 1",
        "COMMIT",
    ] {
        conn.batch_execute(sql).unwrap();
    });
    let expected = [
        "joined teams/1 [1,2]",
        "joined teams/2 [1]",
        "joined teams/1 [3]",
        "left teams/1 [2,3]",
        "joined teams/1 [12,13]",
        "left teams/1 [1,12,13]",
    ];
    assert_eq!(links(&blog).await, expected);
}

async fn hooked_link_methods_give_their_events_once_and_behind_the_changes(kind: Kind) {
    let (blog, team) = (teams(kind), Team { id: 1 });
    blog.db.run("INSERT INTO members VALUES (1, 1)");
    connected!(kind, &blog.db.url, |conn| {
        let on = &mut blog.thorn.on(conn);
        let users = Team::webhook_relations().users;
        users.add(&team, [2], on).unwrap();
        users.set(&team, [2, 3], on).unwrap();
        users.clear(&team, on).unwrap();
    });
    let expected = [
        "joined teams/1 [1]",
        "joined teams/1 [2]",
        "left teams/1 [1]",
        "joined teams/1 [3]",
        "cleared teams/1 [2,3]",
    ];
    assert_eq!(links(&blog).await, expected);
}

async fn the_links_of_a_row_that_is_gone_give_no_event(kind: Kind) {
    let blog = teams(kind);
    blog.db.run("INSERT INTO members VALUES (1, 1), (2, 1); DELETE FROM teams WHERE id = 1");
    assert_eq!(links(&blog).await, ["joined teams/2 [1]"]);
    blog.assert_no_fault();
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_locked_table_holds_back_only_the_changes_that_read_it() {
    let mut blog = teams(Kind::Postgres);
    blog.thorn = blog.release(|builder| builder.model::<Member>().model::<titled::Note>());
    blog.db.run(NOTES);
    blog.thorn.install_triggers().unwrap();
    blog.db.run("INSERT INTO members VALUES (1, 1); INSERT INTO notes VALUES (1, 't')");
    let migration = blog.db.hold("ALTER TABLE teams ADD COLUMN later INTEGER");
    assert_eq!(blog.summary().await, ["note.written notes/1"]);
    drop(migration);
    blog.deploy::<Member>();
    assert_eq!(links(&blog).await, ["joined teams/1 [1]"]);
}
