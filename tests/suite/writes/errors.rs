//! A hooked statement's error, in code that was written for Diesel's.

use diesel::result::Error as DieselError;

use super::prelude::*;

#[tokio::test(flavor = "multi_thread")]
async fn diesel_s_error_is_in_the_chain_of_sources() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let missing = done!(delete(articles::table).get_result::<Article>(&mut blog.thorn.on(conn)));
    let boxed: Box<dyn std::error::Error> = missing.unwrap_err().into();
    let mut chain = std::iter::successors(Some(&*boxed), |error| error.source());
    assert_eq!(chain.find_map(|error| error.downcast_ref()), Some(&DieselError::NotFound));
    assert_eq!(boxed.to_string(), DieselError::NotFound.to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_converts_for_an_error_type_that_knows_only_diesel_s() {
    #[derive(Debug, thiserror::Error)]
    #[error(transparent)]
    struct OwnError(#[from] DieselError);

    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let mut insert = async |title| -> Result<Article, OwnError> {
        Ok(draft!(title, &mut blog.thorn.on(conn)).into_query_result()?)
    };
    assert_eq!(insert("a").await.unwrap().title, "a");
    assert!(matches!(insert("a").await, Err(OwnError(DieselError::DatabaseError(..)))));
    let Err(OwnError(DieselError::QueryBuilderError(own))) = insert("unfit").await else {
        panic!("an error that Diesel has no variant for is not boxed");
    };
    assert!(matches!(own.downcast_ref(), Some(Error::Thorn(_))), "{own}");
}
