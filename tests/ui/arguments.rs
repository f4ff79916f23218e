// Each model has one mistake, and must give one error.
#![allow(unused_imports)]

mod case_1 {
    include!("prelude.in");
    #[webhook_model(sender = state)]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_2 {
    include!("prelude.in");
    #[webhook_model(on_create = ModelEvent::new("a"), on_create = ModelEvent::new("b"))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_3 {
    include!("prelude.in");
    #[webhook_model(on_create = ModelEvent::new("article created"))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_4 {
    include!("prelude.in");
    #[webhook_model(on_create = ModelEvent::new("thorn.created"))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_5 {
    include!("prelude.in");
    #[webhook_model(capture = trigger)]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_6 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").dispatches_on_update())]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_7 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").dispatches_on_create(true))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

fn main() {}
