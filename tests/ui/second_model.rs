include!("prelude.in");

#[webhook_model]
#[derive(Queryable, Selectable)]
struct Article { id: i32 }

#[webhook_model]
#[derive(Queryable, Selectable)]
#[diesel(table_name = articles)]
struct Summary { id: i32 }

fn main() {}
