//! What a model's attribute can say about its fields.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::blog::{Account, Author, Blog, User};
use crate::support::Kind;

#[tokio::test(flavor = "multi_thread")]
async fn a_path_leads_through_the_rows_that_are_related_to_each_other() {
    diesel::table! { essays { id -> Integer, author_id -> Nullable<Integer> } }

    #[webhook_model(
        on_create = ModelEvent::new("essay.created").subject(author.account.user.name),
        sender_field = author.account.user_id,
        related(author: Author = author_id, account: Account = author.account_id, user: User = author.account.user_id),
    )]
    #[derive(Queryable, Selectable)]
    struct Essay {
        id: i32,
        author_id: Option<i32>,
    }

    let blog = Blog::new(Kind::Sqlite);
    blog.db.run("CREATE TABLE essays (id SERIAL KEY, author_id INTEGER)");
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    let rows = [Some(200), None].map(|author| essays::author_id.eq(author));
    thorn_diesel::insert_into(essays::table)
        .values(rows)
        .execute(&mut blog.thorn.on(conn))
        .unwrap();
    let events = blog.events().await;
    assert_eq!(
        Vec::from_iter(
            events.iter().map(|event| [event.sender.as_deref(), event.subject.as_deref()])
        ),
        [[Some("2"), Some("grace")], [None, Some("essays/2")]]
    );
}

#[test]
fn a_field_can_depend_on_a_condition() {
    diesel::table! { memos { id -> Integer, body -> Text, kind -> Text } }

    #[webhook_model(on_create = ModelEvent::new("memo.created").filter(kind.eq("note")), sender_field = text)]
    #[derive(Queryable, Selectable)]
    struct Memo {
        #[cfg(test)]
        id: i32,
        #[cfg(not(test))]
        id: String,
        #[cfg_attr(test, allow(unused), cfg_attr(true, diesel(column_name = body)))]
        text: String,
        #[cfg_attr(false, diesel(column_name = missing))]
        kind: String,
    }

    let (thorn, events) = Thorn::builder().recording().unwrap();
    let conn = &mut SqliteConnection::establish(":memory:").unwrap();
    conn.batch_execute("CREATE TABLE memos (id INTEGER PRIMARY KEY, body TEXT, kind TEXT)")
        .unwrap();
    let memo = (memos::body.eq("ada"), memos::kind.eq("note"));
    thorn_diesel::insert_into(memos::table).values(memo).execute(&mut thorn.on(conn)).unwrap();
    let event = events.assert_sent("memo.created");
    assert_eq!([event.subject.unwrap(), event.sender.unwrap()], ["memos/1", "ada"]);
}
