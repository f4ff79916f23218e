// What the examples in this crate's documentation include. It is no module of the crate.

use diesel::prelude::*;
use thorn_diesel::prelude::*;

diesel::table! {
    articles { id -> Integer, state -> Text }
}

#[webhook_model(
    on_create = ModelEvent::new("article.created"),
    on_publish = ModelEvent::new("article.published").filter(state.now_eq("PUBLISHED")),
    on_delete = ModelEvent::new("article.removed"),
)]
#[derive(Queryable, Selectable)]
struct Article {
    id: i32,
    state: String,
}

/// Runs an example with a recording `Thorn`, and a database that holds the drafts 1 and 2.
macro_rules! example {
    (|$thorn:ident, $conn:ident, $events:ident| { $($body:tt)* }) => {
        #[cfg(feature = "sqlite")]
        (|| {
            let ($thorn, $events) = Thorn::builder().recording()?;
            let $conn = &mut SqliteConnection::establish(":memory:")?;
            diesel::connection::SimpleConnection::batch_execute(
                $conn,
                "CREATE TABLE articles (id INTEGER PRIMARY KEY, state TEXT NOT NULL);
                INSERT INTO articles VALUES (1, 'DRAFT'), (2, 'DRAFT')",
            )?;
            $($body)*
            Ok::<_, Box<dyn std::error::Error>>(())
        })()
        .unwrap();
    };
}
