//! A database of one's own, which is dropped afterwards.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use thorn_diesel::{Builder, Settings, Thorn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code)]
pub enum Kind {
    Sqlite,
    Postgres,
    Mysql,
}

pub struct Db {
    pub kind: Kind,
    pub url: String,
    pub folder: tempfile::TempDir,
    /// The server's own URL, and the statement that drops this database.
    removal: Option<(String, String)>,
}

#[derive(QueryableByName)]
struct Number {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

/// Runs `$body` on a new connection to `$url`.
macro_rules! connected {
    ($kind:expr, $url:expr, |$conn:ident| $body:expr) => {
        match $kind {
            #[cfg(feature = "postgres")]
            $crate::support::Kind::Postgres => {
                let $conn = &mut <diesel::PgConnection as diesel::Connection>::establish($url)
                    .expect("PostgreSQL answers; see scripts/test");
                $body
            }
            #[cfg(feature = "mysql")]
            $crate::support::Kind::Mysql => {
                let $conn = &mut <diesel::MysqlConnection as diesel::Connection>::establish($url)
                    .expect("MySQL or MariaDB answers; see scripts/test");
                $body
            }
            _ => {
                let $conn =
                    &mut <diesel::SqliteConnection as diesel::Connection>::establish($url).unwrap();
                diesel::connection::SimpleConnection::batch_execute(
                    $conn,
                    "PRAGMA busy_timeout = 60000; PRAGMA foreign_keys = ON",
                )
                .unwrap();
                $body
            }
        }
    };
}
pub(crate) use connected;

impl Db {
    pub fn new(kind: Kind) -> Self {
        Self::create(kind, "")
    }

    /// A PostgreSQL database that cannot hold all text.
    #[cfg(feature = "postgres")]
    pub fn in_windows_1252() -> Self {
        Self::create(Kind::Postgres, "ENCODING 'WIN1252' LOCALE 'C' TEMPLATE template0")
    }

    /// A copy of a PostgreSQL database that nothing is connected to.
    #[allow(dead_code, reason = "only the benchmark calls it")]
    pub fn copy(&self) -> Self {
        let name = self.url.parse::<url::Url>().unwrap().path().replace('/', "");
        Self::create(self.kind, &format!("TEMPLATE {name}"))
    }

    fn create(kind: Kind, options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server: Option<(url::Url, &str)> = match kind {
            #[cfg(feature = "postgres")]
            Kind::Postgres => Some((
                super::names::server("TEST_POSTGRES_URL", "postgres://postgres@127.0.0.1/postgres"),
                " WITH (FORCE)",
            )),
            #[cfg(feature = "mysql")]
            Kind::Mysql => {
                Some((super::names::server("TEST_MYSQL_URL", "mysql://root@127.0.0.1/mysql"), ""))
            }
            _ => None,
        };
        let Some((mut url, force)) = server else {
            return Self {
                kind,
                url: folder.path().join("test.db").display().to_string(),
                folder,
                removal: None,
            };
        };
        let name = super::names::unique_name();
        connected!(kind, url.as_str(), |conn| conn
            .batch_execute(&format!("CREATE DATABASE {name} {options}"))
            .unwrap());
        let removal = Some((url.to_string(), format!("DROP DATABASE {name}{force}")));
        url.set_path(&name);
        Self { kind, url: url.into(), folder, removal }
    }

    /// Runs SQL in which `SERIAL KEY` stands for a generated primary key, and `"` quotes a name.
    pub fn run(&self, sql: &str) {
        let sql = match self.kind {
            Kind::Sqlite => sql.replace("SERIAL KEY", "INTEGER PRIMARY KEY AUTOINCREMENT"),
            Kind::Postgres => sql.replace("SERIAL KEY", "SERIAL PRIMARY KEY"),
            Kind::Mysql => {
                sql.replace("SERIAL KEY", "INTEGER PRIMARY KEY AUTO_INCREMENT").replace('"', "`")
            }
        };
        self.run_verbatim(&sql);
    }

    pub fn run_verbatim(&self, sql: &str) {
        connected!(self.kind, &self.url, |conn| conn.batch_execute(sql).unwrap());
    }

    /// Runs `sql` in a transaction, which stays open until the connection is dropped.
    pub fn hold(&self, sql: &str) -> Box<dyn SimpleConnection + Send> {
        let mut conn: Box<dyn SimpleConnection + Send> = match self.kind {
            #[cfg(feature = "postgres")]
            Kind::Postgres => Box::new(PgConnection::establish(&self.url).unwrap()),
            #[cfg(feature = "mysql")]
            Kind::Mysql => Box::new(MysqlConnection::establish(&self.url).unwrap()),
            _ => Box::new(SqliteConnection::establish(&self.url).unwrap()),
        };
        conn.batch_execute(&format!("BEGIN; {sql}")).unwrap();
        conn
    }

    /// How many connections wait for a lock in a statement that has these words.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub fn waiting_at(&self, words: &str) -> i64 {
        self.count(&match self.kind {
            Kind::Postgres => format!(
                "pg_stat_activity WHERE datname = current_database() \
                 AND wait_event_type = 'Lock' AND query LIKE '%{words}%'"
            ),
            _ if self.is_mariadb() => format!(
                "information_schema.processlist WHERE db = database() \
                 AND id <> connection_id() AND time_ms > 100 AND info LIKE '%{words}%'"
            ),
            // MySQL's process list counts only whole seconds, and fails while any statement has a
            // binary parameter. This timer counts picoseconds. MySQL 8.0 does not show the text of a
            // prepared statement here, so any slow one counts.
            _ => format!(
                "performance_schema.events_statements_current \
                 JOIN performance_schema.threads USING (thread_id) \
                 WHERE processlist_db = database() AND processlist_id <> connection_id() \
                 AND end_event_id IS NULL AND timer_wait > 1e11 AND nesting_event_level = 0 \
                 AND (processlist_info LIKE '%{words}%' OR version() LIKE '8.0.%')"
            ),
        })
    }

    /// Whether the server behind [`Kind::Mysql`] is MariaDB.
    pub fn is_mariadb(&self) -> bool {
        self.kind == Kind::Mysql && self.count("DUAL WHERE version() LIKE '%MariaDB%'") == 1
    }

    /// The `n` of a query's first row.
    pub fn number(&self, query: &str) -> i64 {
        connected!(self.kind, &self.url, |conn| diesel::sql_query(query)
            .get_result::<Number>(conn)
            .unwrap()
            .n)
    }

    /// Counts the rows of a table, which may be followed by a `WHERE`.
    pub fn count(&self, rows: &str) -> i64 {
        self.number(&format!("SELECT count(*) AS n FROM {rows}"))
    }

    pub fn connect(&self, builder: Builder) -> Thorn {
        let thorn = builder.connect(&self.url).unwrap();
        thorn.migrate().unwrap();
        thorn
    }

    pub fn thorn(&self, settings: Settings) -> Thorn {
        self.connect(Thorn::builder().settings(settings))
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if let Some((server, statement)) = &self.removal {
            // A test that has failed may hold locks, and its own panic is the one to report.
            let patience =
                if self.kind == Kind::Mysql { "SET lock_wait_timeout = 5; " } else { "" };
            let _ = connected!(self.kind, server, |conn| conn
                .batch_execute(&format!("{patience}{statement}")));
        }
    }
}
