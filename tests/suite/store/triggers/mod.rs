//! Trigger capture through migrations, releases and each database's own kinds of table.

mod join_tables;
mod migrations;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
mod releases;
mod sqlite;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use serde_json::Value;
use thorn_diesel::prelude::*;
use thorn_diesel::{Error, WebhookModel};

use crate::blog::Blog;
use crate::support::Kind;
use crate::support::database::connected;

/// One release's model of a table, whose event has the old and the new row.
macro_rules! release {
    ($module:ident: $table:ident { $($column:ident: $sql:ident$(<$inner:ident>)? = $type:ty),* }) => {
        #[allow(dead_code)]
        pub mod $module {
            use super::*;

            diesel::table! {
                $table { id -> Integer, $($column -> $sql$(<$inner>)?),* }
            }

            #[webhook_model(
                on_write = ModelEvent::new("note.written")
                    .dispatches_on_create()
                    .dispatches_on_change()
                    .dispatches_on_delete()
                    .payload(|change| serde_json::json!([change.old, change.new])),
                capture = triggers
            )]
            #[derive(Queryable, Selectable, serde::Serialize)]
            #[diesel(table_name = $table)]
            pub struct Note {
                pub id: i32,
                $(pub $column: $type),*
            }
        }
    };
}

release!(first: notes { title: Text = String, body: Nullable<Text> = Option<String> });
release!(titled: notes { title: Text = String });
release!(renamed: notes { title: Text = String, content: Nullable<Text> = Option<String> });
release!(starred: notes { stars: Nullable<Integer> = Option<i32> });
release!(stamped: notes { title: Text = String, updated_at: Text = String });
release!(memo: memos { title: Text = String, content: Nullable<Text> = Option<String> });

const NOTES: &str = "CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, body TEXT)";

/// An application that captures the table which `create` makes.
fn notes<M: WebhookModel>(kind: Kind, create: &str) -> Blog {
    let blog = Blog::with(kind, |builder| builder.model::<M>().accept_trigger_limits());
    blog.db.run(create);
    blog.thorn.install_triggers().unwrap();
    blog
}

impl Blog {
    /// Puts a release with this model in the place of the running one, which it gives.
    fn deploy<M: WebhookModel>(&mut self) -> Thorn {
        let release = self.release(|builder| builder.model::<M>().accept_trigger_limits());
        std::mem::replace(&mut self.thorn, release)
    }

    /// Runs a migration as the manual says to.
    fn migrate(&self, sql: &str) {
        connected!(self.db.kind, &self.db.url, |conn| {
            self.thorn.around_migration(conn, |conn| conn.batch_execute(sql).map_err(Error::from))
        })
        .unwrap();
    }

    /// Each new event's old and new row, with their fields in the order of their names.
    async fn rows(&self) -> Vec<String> {
        let text = |row: &Value| match row.as_object() {
            None => "-".to_owned(),
            Some(fields) => {
                let sorted = std::collections::BTreeMap::from_iter(fields);
                Vec::from_iter(sorted.values().map(|value| value.to_string().replace('"', "")))
                    .join(" ")
            }
        };
        let events = self.events().await;
        events
            .iter()
            .map(|one| format!("{} > {}", text(&one.data[0]), text(&one.data[1])))
            .collect()
    }

    /// Why the one parked change is parked.
    #[track_caller]
    fn only_parked(&self) -> String {
        let [parked] = self.thorn.parked_changes().unwrap().try_into().unwrap();
        parked.error
    }

    #[track_caller]
    fn assert_no_fault(&self) {
        assert_eq!(self.thorn.check_triggers().unwrap(), [""; 0]);
    }
}

const NONE: [&str; 0] = [];
