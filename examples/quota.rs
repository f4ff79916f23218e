//! A listener that vetoes a write: each user may store 1,000 bytes, and more is an HTTP 507.

use axum::http::StatusCode;
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;
use thorn_diesel::{BoxError, Context, Impact, Transaction};

diesel::table! {
    files { id -> Integer, owner -> Text, size -> Integer }
}

#[webhook_model(on_create = ModelEvent::new("file.stored"))]
#[derive(Queryable, Selectable)]
struct File {
    id: i32,
    size: i32,
}

const QUOTA: i64 = 1000;

#[derive(Debug, thiserror::Error)]
enum UploadError {
    #[error("that would make {0} bytes, and the quota is {QUOTA}")]
    OverQuota(i64),
    #[error(transparent)]
    Database(#[from] thorn_diesel::Error),
}

/// Runs inside the transaction, and so sees the new rows.
fn check_quota(
    impact: &Impact<File>,
    tx: &mut Transaction<'_, SqliteConnection>,
) -> Result<(), UploadError> {
    let own = files::table.filter(files::owner.nullable().eq(&impact.user_id));
    match own
        .select(diesel::dsl::sum(files::size))
        .get_result(tx.conn())
        .map_err(thorn_diesel::Error::from)?
    {
        Some(used) if used > QUOTA => Err(UploadError::OverQuota(used)),
        _ => Ok(()),
    }
}

fn upload(
    thorn: &Thorn,
    conn: &mut SqliteConnection,
    user: &str,
    size: i32,
) -> (StatusCode, String) {
    let stored = thorn.on(conn).context(Context::new().user(user)).transaction(|tx| {
        Ok(thorn_diesel::insert_into(files::table)
            .values((files::owner.eq(user), files::size.eq(size)))
            .execute(tx)?)
    });
    match stored {
        Ok(_) => (StatusCode::CREATED, "stored".to_owned()),
        Err(error @ UploadError::OverQuota(_)) => {
            (StatusCode::INSUFFICIENT_STORAGE, error.to_string())
        }
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}

fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let url = folder.path().join("files.db").display().to_string();
    let thorn = Thorn::builder()
        .listen(ResourceChanged::of::<File>().for_actions([Action::Create]).call_with(check_quota))
        .connect(&url)?;
    thorn.migrate()?;
    let conn = &mut SqliteConnection::establish(&url)?;
    conn.batch_execute(
        "CREATE TABLE files (id INTEGER PRIMARY KEY, owner TEXT NOT NULL, size INTEGER NOT NULL)",
    )?;

    for (user, size) in [("ada", 700), ("ada", 400), ("grace", 400), ("ada", 300)] {
        let (status, message) = upload(&thorn, conn, user, size);
        println!("{user} uploads {size} bytes: {status}, {message}");
    }
    println!("{} files are stored.", files::table.count().get_result::<i64>(conn)?);
    Ok(())
}
