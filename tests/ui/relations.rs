// Each model has one mistake, and must give one error.
#![allow(unused_imports)]

mod case_1 {
    include!("prelude.in");
    #[webhook_model(related(author: Author))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_2 {
    include!("prelude.in");
    #[webhook_model(related(author: Author = 1))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_3 {
    include!("prelude.in");
    #[webhook_model(related(state: Author = author_id))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_4 {
    include!("prelude.in");
    #[webhook_model(related(author: Author = author_id), sender_field = author)]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_5 {
    include!("prelude.in");
    #[webhook_model(related(all: Vec<Author>), sender_field = all.id)]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_6 {
    include!("prelude.in");
    #[webhook_model(related(author: Author = author_id), on_publish = ModelEvent::new("a.b").filter(author.id.eq(1)))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_7 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").dispatches_on_m2m_add(tags))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_8 {
    include!("prelude.in");
    #[webhook_model(on_publish = ModelEvent::new("a.b").dispatches_on_m2m_add("tags"))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

mod case_9 {
    include!("prelude.in");
    #[webhook_model(many_to_many(tags = Author(id)))]
    #[derive(Queryable, Selectable, Identifiable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }
}

fn main() {}
