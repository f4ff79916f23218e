//! Many-to-many relations.

use super::prelude::*;

async fn fired(blog: &Blog) -> Vec<String> {
    let mut fired =
        Vec::from_iter(blog.events().await.iter().map(|event| {
            format!("{} {} {}", event.name, event.subject.as_ref().unwrap(), event.data)
        }));
    // The order of rows within a statement is the database's.
    fired.iter_mut().for_each(|line| *line = line.replace("articles/", "").replace("tags/", ""));
    fired.sort();
    fired
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relation_fires_once_for_each_row_on_both_sides() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    let (article, tags) = (draft!("a", hooked).unwrap(), Article::webhook_relations().tags);
    blog.events().await;

    assert_eq!(done!(tags.add(&article, [1, 2, 2], hooked)).unwrap(), 2);
    assert_eq!(fired(&blog).await, ["article.tagged 1 [1,2]", "tag.used 1 [1]", "tag.used 2 [1]"]);
    assert_eq!(
        done!(tags.add(&article, [1], hooked)).unwrap()
            + done!(tags.remove(&article, [3], hooked)).unwrap(),
        0
    );
    assert_eq!(fired(&blog).await, [""; 0]);
    done!(tags.set(&article, [2, 3], hooked)).unwrap();
    assert_eq!(
        fired(&blog).await,
        ["article.tagged 1 [3]", "article.untagged 1 [1]", "tag.disused 1 [1]", "tag.used 3 [1]"]
    );
    done!(tags.remove(&article, [2], hooked)).unwrap();
    assert_eq!(fired(&blog).await, ["article.untagged 1 [2]", "tag.disused 2 [1]"]);
    assert_eq!(done!(tags.clear(&article, hooked)).unwrap(), 1);
    assert_eq!(fired(&blog).await, ["article.cleared 1 [3]", "tag.disused 3 [1]"]);
    assert_eq!(done!(tags.clear(&article, hooked)).unwrap(), 0);
    assert_eq!(fired(&blog).await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_on_the_join_table_fire_too() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    blog.db.run("INSERT INTO articles (title) VALUES ('a'), ('b')");
    let link = |article_id, tag_id| ArticleTag { article_id, tag_id };
    done!(
        insert_into(article_tags::table)
            .values([link(1, 1), link(2, 1), link(1, 2)])
            .execute(hooked)
    )
    .unwrap();
    assert_eq!(
        fired(&blog).await,
        ["article.tagged 1 [1,2]", "article.tagged 2 [1]", "tag.used 1 [1,2]", "tag.used 2 [1]"]
    );
    done!(update(article_tags::table.find((2, 1))).set(article_tags::tag_id.eq(3)).execute(hooked))
        .unwrap();
    assert_eq!(
        fired(&blog).await,
        ["article.tagged 2 [3]", "article.untagged 2 [1]", "tag.disused 1 [2]", "tag.used 3 [2]"]
    );
    done!(delete(article_tags::table).filter(article_tags::article_id.eq(1)).execute(hooked))
        .unwrap();
    assert_eq!(
        fired(&blog).await,
        ["article.untagged 1 [1,2]", "tag.disused 1 [1]", "tag.disused 2 [1]"]
    );

    let error =
        done!(insert_into(article_tags::table).values(link(9, 1)).execute(hooked)).unwrap_err();
    assert!(error.to_string().contains("insert that row first"), "{error}");
}
