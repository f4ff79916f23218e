// Each model has one mistake, and must give one error.
#![allow(unused_imports)]

mod case_1 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_2 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state == "A"))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_3 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.now_equ("A")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_4 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.eq()))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_5 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.changed("A")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_6 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter(state.trim().eq("A")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_7 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").filter())]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_8 {
    include!("prelude.in");
    #[webhook_model(on_delete = ModelEvent::new("a.b").filter(state.now_eq("A")))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

fn main() {}
