//! The models that most tests write, and an application around them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use diesel::backend::Backend;
use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::prelude::*;
use diesel::sql_types::Text;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;
use thorn_diesel::{Builder, DeliveryQuery};
pub use thorn_test_schema::*;

use crate::support::{Db, Kind, settings};

#[derive(Queryable, Selectable, Identifiable)]
pub struct User {
    pub id: i32,
    pub name: String,
}

#[derive(Queryable, Selectable, Identifiable)]
pub struct Account {
    pub id: i32,
    pub user_id: i32,
}

#[derive(Queryable, Selectable, Identifiable)]
pub struct Author {
    pub id: i32,
    pub account_id: i32,
    pub name: String,
}

#[webhook_model(
    on_create = ModelEvent::new("article.created"),
    on_change = ModelEvent::new("article.changed"),
    on_delete = ModelEvent::new("article.removed"),
    on_publish = ModelEvent::new("article.published")
        .filter(state.now_eq("PUBLISHED"))
        .payload(|change| json!({ "was": change.old.map(|old| &old.state) })),
    on_tag = ModelEvent::new("article.tagged").dispatches_on_m2m_add(tags).payload(related_keys),
    on_untag = ModelEvent::new("article.untagged").dispatches_on_m2m_remove(tags).payload(related_keys),
    on_clear = ModelEvent::new("article.cleared").dispatches_on_m2m_clear(tags).payload(related_keys),
    on_feature = ModelEvent::new("article.featured"),
    reverse = model_reverser!("article", author.name, id = id),
    sender_field = user.name,
    related(author: Author = author_id, account: Account = author.account_id, user: User = account.user_id, comments: Vec<Comment>),
    many_to_many(tags = ArticleTag(article_id, tag_id)),
)]
#[derive(Debug, PartialEq, Queryable, Selectable, Identifiable, AsChangeset)]
pub struct Article {
    pub id: i32,
    pub title: String,
    pub state: String,
    pub author_id: Option<i32>,
}

fn related_keys<M, R>(change: &Change<M, R>) -> Vec<i64> {
    let mut keys: Vec<_> = change.related_keys.iter().filter_map(Value::as_i64).collect();
    keys.sort_unstable();
    keys
}

impl Article {
    fn webhook_payload(&self, related: &ArticleRelated) -> Result<Value, &'static str> {
        match self.title.as_str() {
            "unfit" => Err("the title is unfit"),
            "explosive" => panic!("the title exploded"),
            "huge" => Ok("x".repeat(2 << 20).into()),
            title => Ok(json!({
                "title": title,
                "comments": Vec::from_iter(related.comments.iter().map(|comment| &comment.body)),
            })),
        }
    }
}

/// Only its deletes have an event.
#[webhook_model(
    on_delete = ModelEvent::new("comment.removed").series(|change| format!(
        "articles/{}", change.row.article_id
    ))
)]
#[derive(Debug, Queryable, Selectable, Identifiable, Associations)]
#[diesel(belongs_to(Article))]
pub struct Comment {
    pub id: i32,
    pub article_id: i32,
    pub body: String,
}

#[webhook_model(
    on_change = ModelEvent::new("tag.changed"),
    on_use = ModelEvent::new("tag.used").dispatches_on_m2m_add(articles).payload(related_keys),
    on_disuse = ModelEvent::new("tag.disused").dispatches_on_m2m_remove(articles).payload(related_keys),
    many_to_many(articles = ArticleTag(tag_id, article_id)),
)]
#[derive(Debug, Queryable, Selectable, Identifiable)]
pub struct Tag {
    pub id: i32,
    pub name: String,
}

#[webhook_model(links(Article, Tag))]
#[derive(Debug, Queryable, Selectable, Insertable)]
pub struct ArticleTag {
    pub article_id: i32,
    pub tag_id: i32,
}

#[derive(Debug, PartialEq, FromSqlRow)]
pub enum Grade {
    Fresh,
    Stale,
}

impl<DB: Backend> FromSql<Text, DB> for Grade
where
    String: FromSql<Text, DB>,
{
    fn from_sql(raw: DB::RawValue<'_>) -> deserialize::Result<Self> {
        Ok(if String::from_sql(raw)? == "fresh" { Self::Fresh } else { Self::Stale })
    }
}

/// A composite key, renamed columns, an enum, a nullable column, and a column left out.
#[webhook_model(
    on_empty = ModelEvent::new("stock.emptied").filter(quantity.now_eq(false)),
    on_spoil = ModelEvent::new("stock.spoiled").filter(grade.now_eq(Grade::Stale)).dispatches_on_create().dispatches_on_change(),
    tenant_field = warehouse,
    sender_field = quantity,
)]
#[derive(Debug, Queryable, Selectable)]
#[diesel(table_name = thorn_test_schema::stock)]
pub struct Stock {
    pub warehouse: String,
    pub sku: i32,
    #[diesel(column_name = amount)]
    pub quantity: Option<i32>,
    pub grade: Grade,
}

macro_rules! item_model {
    ($name:ident, $table:path $(, $($more:tt)*)?) => {
        #[webhook_model(
            on_write = ModelEvent::new("item.written")
                .dispatches_on_create()
                .dispatches_on_change()
                .dispatches_on_delete()
                .payload(|change| [change.old, change.new].map(|row| row.map(|row| [row.id, row.code, row.n]))),
            on_rise = ModelEvent::new("item.rose").filter(n.now_gte(5)),
            $($($more)*)?
        )]
        #[derive(Clone, Debug, PartialEq, Queryable, Selectable, Identifiable, Insertable, AsChangeset)]
        #[diesel(table_name = $table)]
        pub struct $name {
            pub id: i32,
            pub code: i32,
            pub n: i32,
        }
    };
}

item_model!(Item, items);
item_model!(CapturedItem, captured::items, capture = triggers);
item_model!(RenamedItem, renamed::items, capture = triggers);

const TABLES: &str = r#"
    CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    CREATE TABLE accounts (id INTEGER PRIMARY KEY, user_id INTEGER NOT NULL);
    CREATE TABLE authors (id INTEGER PRIMARY KEY, account_id INTEGER NOT NULL, name TEXT NOT NULL);
    CREATE TABLE articles (id SERIAL KEY, title VARCHAR(100) NOT NULL UNIQUE, state VARCHAR(20) NOT NULL DEFAULT 'DRAFT', author_id INTEGER);
    CREATE TABLE comments (id SERIAL KEY, article_id INTEGER NOT NULL, body TEXT NOT NULL,
        FOREIGN KEY (article_id) REFERENCES articles (id) ON DELETE CASCADE);
    CREATE TABLE tags (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    CREATE TABLE article_tags (article_id INTEGER NOT NULL, tag_id INTEGER NOT NULL, PRIMARY KEY (article_id, tag_id));
    CREATE TABLE stock (warehouse VARCHAR(20) NOT NULL, "SKU code" INTEGER NOT NULL, amount INTEGER, grade TEXT NOT NULL, note TEXT,
        PRIMARY KEY (warehouse, "SKU code"));
    CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER NOT NULL UNIQUE, n INTEGER NOT NULL);
    INSERT INTO users VALUES (1, 'ada'), (2, 'grace');
    INSERT INTO accounts VALUES (10, 1), (20, 2);
    INSERT INTO authors VALUES (100, 10, 'A. Love/lace'), (200, 20, 'Hopper');
    INSERT INTO tags VALUES (1, 'rust'), (2, 'sql'), (3, 'http');
"#;

/// Those tables, and a handler that takes every event.
pub struct Blog {
    pub thorn: Thorn,
    handled: Arc<Mutex<HashMap<uuid::Uuid, Received>>>,
    pub db: Db,
}

fn builder(handled: Arc<Mutex<HashMap<uuid::Uuid, Received>>>) -> Builder {
    let take = move |event: Received| {
        handled.lock().unwrap().insert(event.id, event);
        std::future::ready(Ok::<_, String>(()))
    };
    let routes = Routes::new("https://example.com").unwrap().route("article", "/{author}/{id}/");
    Thorn::builder()
        .settings(settings())
        .reverser(routes)
        .handler(Handler::new("all", take).on("*").ordered(false))
}

impl Blog {
    pub fn new(kind: Kind) -> Self {
        Self::with(kind, |builder| builder)
    }

    pub fn with(kind: Kind, more: impl FnOnce(Builder) -> Builder) -> Self {
        let (db, handled) = (Db::new(kind), Arc::new(Mutex::new(HashMap::new())));
        db.run(TABLES);
        Self { thorn: db.connect(more(builder(handled.clone()))), handled, db }
    }

    /// Another release of the application, on the same database.
    pub fn release(&self, more: impl FnOnce(Builder) -> Builder) -> Thorn {
        self.db.connect(more(builder(self.handled.clone())))
    }

    /// Runs a worker, and gives the events that were committed since the last call, in their order.
    pub async fn events(&self) -> Vec<Received> {
        self.thorn.worker().run_until_idle().await.unwrap();
        let log = self.thorn.deliveries(DeliveryQuery::new().limit(1_000_000)).unwrap();
        let mut handled = self.handled.lock().unwrap();
        log.iter().rev().filter_map(|delivery| handled.remove(&delivery.event_id)).collect()
    }

    /// The same, each as its name and subject.
    pub async fn summary(&self) -> Vec<String> {
        self.events()
            .await
            .into_iter()
            .map(|event| {
                format!("{} {}", event.name, event.subject.unwrap_or_default()).trim().to_owned()
            })
            .collect()
    }
}
