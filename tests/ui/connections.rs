// Each function has one mistake.
include!("prelude.in");

#[webhook_model]
#[derive(Queryable, Selectable)]
struct Article { id: i32 }

fn a_generic_connection(thorn: &Thorn, conn: &mut impl diesel::connection::LoadConnection) {
    thorn.on(conn);
}

#[derive(diesel::MultiConnection)]
enum AnyConnection { Sqlite(SqliteConnection) }

fn a_multi_connection(thorn: &Thorn, conn: &mut AnyConnection) {
    thorn.on(conn);
}

fn a_read_on_any_hooked_connection(db: &mut impl thorn_diesel::HookedConnection) {
    db.conn();
}

fn a_borrowed_boxed_select_in_a_future(
    db: &mut impl thorn_diesel::HookedConnection<Backend = diesel::sqlite::Sqlite, Mode = thorn_diesel::Async>,
) {
    let select = articles::table.into_boxed::<diesel::sqlite::Sqlite>();
    thorn_diesel::insert_into(articles::table).values(&select).execute(db);
}

fn main() {}
