//! The baseline: an outbox as a careful engineer would write it. Every statement is prepared once,
//! and it reads only the one old column that it needs.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use diesel::pg::Pg;
use diesel::prelude::*;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::sql_types::{Array, BigInt, Binary, Integer, Text};

use crate::model::{Post, outbox, posts};

#[derive(Insertable)]
#[diesel(table_name = outbox, treat_none_as_default_value = false)]
struct Message {
    uuid: Vec<u8>,
    name: &'static str,
    subject: String,
    payload: String,
    created_at: i64,
}

/// What Thorn would store, if the state has changed.
fn message(was: &str, post: &Post) -> Option<Message> {
    let name = if post.state == "DRAFT" { "post.withdrawn" } else { "post.published" };
    (was != post.state).then(|| Message {
        uuid: uuid::Uuid::now_v7().into(),
        name,
        subject: format!("posts/{}", post.id),
        payload: format!(
            r#"{{"event":"{name}","ref":null,"sender":null,"data":{}}}"#,
            post.webhook_payload()
        ),
        created_at: UNIX_EPOCH.elapsed().unwrap().as_micros() as i64,
    })
}

/// Updates one row or all, and gives the old state with each new row. Diesel's DSL cannot say this,
/// and Diesel never keeps a `sql_query` prepared.
struct Update<'a> {
    id: Option<i32>,
    state: &'a str,
}

impl QueryFragment<Pg> for Update<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        out.push_sql("UPDATE posts SET state = ");
        out.push_bind_param::<Text, _>(self.state)?;
        out.push_sql(" FROM (SELECT id, state FROM posts");
        if let Some(id) = &self.id {
            out.push_sql(" WHERE id = ");
            out.push_bind_param::<Integer, _>(id)?;
        }
        out.push_sql(
            " FOR NO KEY UPDATE) old WHERE posts.id = old.id RETURNING old.state, posts.*",
        );
        Ok(())
    }
}

impl QueryId for Update<'_> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Update<'_> {
    type SqlType = (Text, (Integer, Text, Text));
}

impl RunQueryDsl<PgConnection> for Update<'_> {}

/// Inserts messages, as one array for each column.
#[derive(Default)]
struct InsertAll {
    uuids: Vec<Vec<u8>>,
    names: Vec<&'static str>,
    subjects: Vec<String>,
    payloads: Vec<String>,
    times: Vec<i64>,
}

impl InsertAll {
    fn push(&mut self, message: Message) {
        self.uuids.push(message.uuid);
        self.names.push(message.name);
        self.subjects.push(message.subject);
        self.payloads.push(message.payload);
        self.times.push(message.created_at);
    }
}

impl QueryFragment<Pg> for InsertAll {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        out.push_sql("INSERT INTO outbox (uuid, name, subject, payload, created_at) ");
        out.push_sql("SELECT * FROM unnest(");
        out.push_bind_param::<Array<Binary>, _>(&self.uuids)?;
        out.push_sql(", ");
        out.push_bind_param::<Array<Text>, _>(&self.names)?;
        out.push_sql(", ");
        out.push_bind_param::<Array<Text>, _>(&self.subjects)?;
        out.push_sql(", ");
        out.push_bind_param::<Array<Text>, _>(&self.payloads)?;
        out.push_sql(", ");
        out.push_bind_param::<Array<BigInt>, _>(&self.times)?;
        out.push_sql(")");
        Ok(())
    }
}

impl QueryId for InsertAll {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl RunQueryDsl<PgConnection> for InsertAll {}

pub fn one_on_postgres(conn: &mut PgConnection, id: i32, state: &str) -> QueryResult<usize> {
    conn.transaction(|conn| {
        let (was, post): (String, Post) = Update { id: Some(id), state }.get_result(conn)?;
        diesel::insert_into(outbox::table).values(message(&was, &post).unwrap()).execute(conn)
    })
}

pub fn all_on_postgres(conn: &mut PgConnection, state: &str) -> QueryResult<usize> {
    conn.transaction(|conn| {
        let changed: Vec<(String, Post)> = Update { id: None, state }.load(conn)?;
        let mut insert = InsertAll::default();
        for message in changed.iter().filter_map(|(was, post)| message(was, post)) {
            insert.push(message);
        }
        insert.execute(conn)
    })
}

pub fn one_on_sqlite(conn: &mut SqliteConnection, id: i32, state: &str) -> QueryResult<usize> {
    conn.immediate_transaction(|conn| {
        let was: String = posts::table.find(id).select(posts::state).get_result(conn)?;
        let update = diesel::update(posts::table.find(id)).set(posts::state.eq(state));
        let post = update.get_result(conn)?;
        diesel::insert_into(outbox::table).values(message(&was, &post).unwrap()).execute(conn)
    })
}

/// Diesel parses an insert of many rows anew each time, so this repeats the prepared one of one row.
pub fn all_on_sqlite(conn: &mut SqliteConnection, state: &str) -> QueryResult<usize> {
    conn.immediate_transaction(|conn| {
        let was: HashMap<i32, String> =
            posts::table.select((posts::id, posts::state)).load(conn)?.into_iter().collect();
        let changed: Vec<Post> =
            diesel::update(posts::table).set(posts::state.eq(state)).get_results(conn)?;
        let messages = changed.iter().filter_map(|post| message(&was[&post.id], post));
        messages.map(|one| diesel::insert_into(outbox::table).values(one).execute(conn)).sum()
    })
}
