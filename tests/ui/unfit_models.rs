// Each model compiles, with one warning. Those in the modules called `meant` have none.
#![deny(deprecated)]
#![allow(unused)]

mod no_key {
    include!("prelude.in");
    #[webhook_model(on_create = ModelEvent::new("a.b"))]
    #[derive(Queryable, Selectable)]
    struct Article { state: String }

    mod meant {
        include!("prelude.in");
        #[webhook_model]
        #[derive(Queryable, Selectable)]
        struct Article { state: String }
    }
}

mod half_a_key {
    include!("prelude.in");
    use thorn_test_schema::stock;
    #[webhook_model(on_create = ModelEvent::new("a.b"))]
    #[derive(Queryable, Selectable)]
    #[diesel(table_name = stock)]
    struct Stock { warehouse: String }
}

mod embedded_key {
    include!("prelude.in");
    #[derive(Queryable, Selectable)]
    #[diesel(table_name = articles)]
    struct Head { id: i32 }

    #[webhook_model(on_create = ModelEvent::new("a.b"))]
    #[derive(Queryable, Selectable)]
    struct Article { #[diesel(embed)] head: Head }

    mod meant {
        include!("prelude.in");
        #[webhook_model(on_create = ModelEvent::new("a.b"))]
        #[derive(Queryable, Selectable)]
        #[allow(deprecated)]
        struct Article { state: String }
    }
}

mod joined {
    include!("prelude.in");
    diesel::table! { editors { id -> Integer } }
    diesel::joinable!(articles -> editors (author_id));
    diesel::allow_tables_to_appear_in_same_query!(articles, editors);

    #[derive(Queryable, Selectable)]
    struct Editor { id: i32 }

    #[webhook_model(on_create = ModelEvent::new("a.b"))]
    #[derive(HasQuery)]
    #[diesel(base_query = articles::table.inner_join(editors::table))]
    struct Article { id: i32, #[diesel(embed)] editor: Editor }
}

fn main() {}
