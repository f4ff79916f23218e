// Each function has one mistake.
include!("prelude.in");

#[webhook_model]
#[derive(Queryable, Selectable)]
struct Article { id: i32 }

fn a_table_with_no_model() {
    thorn_diesel::insert_into(thorn_test_schema::authors::table);
}

fn a_plain_connection(conn: &mut SqliteConnection) {
    thorn_diesel::delete(articles::table).execute(conn);
}

fn too_few_fields(thorn: &Thorn, conn: &mut SqliteConnection) {
    thorn_diesel::delete(articles::table).get_result::<Article>(&mut thorn.on(conn));
}

#[derive(Identifiable, AsChangeset)]
#[diesel(table_name = articles)]
struct State { id: i32, state: String }

fn a_batch_with_a_filter(thorn: &Thorn, conn: &mut SqliteConnection, rows: Vec<State>) {
    thorn_diesel::update(articles::table.find(1)).set(rows).execute(&mut thorn.on(conn));
}

fn main() {}
