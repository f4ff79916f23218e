// Each form compiles, with one warning. Those in the modules called `meant` have none.
#![deny(deprecated)]
#![allow(unused)]

mod names {
    include!("prelude.in");
    #[webhook_model(
        on_insert = ModelEvent::new("a.b"),
        on_update = ModelEvent::new("a.c"),
        on_deleted = ModelEvent::new("a.d"),
        on_craete = ModelEvent::new("a.e"),
        on_created = ModelEvent::new("a.f").filter(state.eq("A")),
    )]
    #[derive(Queryable, Selectable)]
    struct Article { id: i32, state: String }

    mod meant {
        include!("prelude.in");
        #[webhook_model(
            on_remind = ModelEvent::new("a.b"),
            on_charge = ModelEvent::new("a.c"),
            on_insert = ModelEvent::new("a.d").dispatches_on_create(),
            on_update = ModelEvent::new("a.e").filter(state.eq("A")),
            on_deleted = ModelEvent::new("a.f").filter(state.now_eq("GONE")),
        )]
        #[derive(Queryable, Selectable)]
        struct Article { id: i32, state: String }
    }
}

mod quoted_fields {
    include!("prelude.in");
    #[webhook_model(
        reverse = model_reverser!("r", uuid = "uuid", "author__id"),
        on_create = ModelEvent::new("a.b").series("state"),
        related(author: Author = author_id),
    )]
    #[derive(Queryable, Selectable)]
    struct Article { id: i32, state: String, author_id: Option<i32> }

    mod meant {
        include!("prelude.in");
        #[webhook_model(reverse = model_reverser!("r", format = "json", by = |_| "id"), series = "all")]
        #[derive(Queryable, Selectable)]
        struct Article { id: i32 }
    }
}

mod bus_keys {
    use thorn_diesel::BusEvent;

    #[derive(serde::Serialize, BusEvent)]
    struct RecordCreatedEvent;

    #[derive(serde::Serialize, BusEvent)]
    struct SMSSent;

    mod meant {
        #[derive(serde::Serialize, super::BusEvent)]
        #[event(type = "record", action = "created")]
        struct RecordCreatedEvent;

        #[derive(serde::Serialize, super::BusEvent)]
        #[allow(deprecated)]
        struct CalendarEvent;
    }
}

mod private_methods {
    include!("prelude.in");
    #[webhook_model(on_create = ModelEvent::new("a.b"))]
    #[derive(Queryable, Selectable)]
    #[diesel(table_name = articles)]
    struct Secretive { id: i32 }

    mod payloads {
        impl super::Secretive {
            fn webhook_payload(&self) -> i32 { self.id }
        }
    }

    mod meant {
        impl super::Secretive {
            pub(super) fn webhook_headers(&self) {}
        }
    }
}

fn main() {}
