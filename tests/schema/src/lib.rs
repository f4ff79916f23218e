//! The tables of the tests. They are in a crate of their own, as in many applications.

diesel::table! {
    users { id -> Integer, name -> Text }
}

diesel::table! {
    accounts { id -> Integer, user_id -> Integer }
}

diesel::table! {
    authors { id -> Integer, account_id -> Integer, name -> Text }
}

diesel::table! {
    articles { id -> Integer, title -> Text, state -> Text, author_id -> Nullable<Integer> }
}

diesel::table! {
    comments { id -> Integer, article_id -> Integer, body -> Text }
}

diesel::table! {
    tags { id -> Integer, name -> Text }
}

diesel::table! {
    article_tags (article_id, tag_id) { article_id -> Integer, tag_id -> Integer }
}

diesel::table! {
    stock (warehouse, sku) {
        warehouse -> Text,
        #[sql_name = "SKU code"]
        sku -> Integer,
        amount -> Nullable<Integer>,
        grade -> Text,
        note -> Nullable<Text>,
    }
}

diesel::table! {
    items { id -> Integer, code -> Integer, n -> Integer }
}

/// The same table for a second model, which triggers capture.
pub mod captured {
    use super::users;

    diesel::allow_tables_to_appear_in_same_query!(users, items);

    diesel::table! {
        items { id -> Integer, code -> Integer, n -> Integer }
    }
}

/// And for a third, after `n` has been renamed.
pub mod renamed {
    use super::users;

    diesel::allow_tables_to_appear_in_same_query!(users, items);

    diesel::table! {
        items {
            id -> Integer,
            code -> Integer,
            #[sql_name = "amount"]
            n -> Integer,
        }
    }
}

diesel::allow_tables_to_appear_in_same_query!(
    users,
    accounts,
    authors,
    articles,
    comments,
    tags,
    article_tags,
    items
);
