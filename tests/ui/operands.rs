// Each model has one mistake, and must give one error.
#![allow(unused_imports)]

mod case_1 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.eq(5)))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_2 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(id.now_gt("5")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_3 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(id.startswith("a")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_4 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(id.contains(1)))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_5 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.is(None)))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_6 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(author_id.is_in(["a"])))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

fn main() {}
