// Each model has one mistake, and must give one error.
#![allow(unused_imports)]

mod case_1 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(stat.now_eq("A")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_2 {
    include!("prelude.in");
    #[webhook_model(sender_field = nobody)]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_3 {
    include!("prelude.in");
    #[webhook_model(sender_field = "state")]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_4 {
    include!("prelude.in");
    #[webhook_model(reverse = model_reverser!("r", id = idd))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_5 {
    include!("prelude.in");
    #[webhook_model(reverse = "route")]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_6 {
    include!("prelude.in");
    #[webhook_model(reverse = model_reverser!("r", a.b = id))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

fn main() {}
