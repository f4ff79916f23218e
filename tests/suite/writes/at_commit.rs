//! Events that are built at the commit.

use thorn_diesel::Context;

use super::prelude::*;
use crate::orders::*;

macro_rules! place {
    ($id:expr, $tx:expr) => {
        done!(
            insert_into(orders::table)
                .values((orders::id.eq($id), orders::state.eq("DRAFT")))
                .get_result::<Order>($tx)
        )
    };
}

macro_rules! set_state {
    ($id:expr, $state:expr, $tx:expr) => {
        done!(update(orders::table.find($id)).set(orders::state.eq($state)).execute($tx))
    };
}

macro_rules! add_line {
    ($id:expr, $order:expr, $tx:expr) => {
        done!(
            insert_into(order_lines::table)
                .values(OrderLine { id: $id, order_id: $order })
                .execute($tx)
        )
    };
}

/// Each event's name, subject and payload, with no quotes.
async fn sent(blog: &Blog) -> Vec<String> {
    let line =
        |event: Received| format!("{} {} {}", event.name, event.subject.unwrap(), event.data);
    blog.events().await.into_iter().map(|event| line(event).replace('"', "")).collect()
}

/// The same after each event's tenant, and sorted, since tenants have no order among them.
async fn sent_by_tenant(blog: &Blog) -> Vec<String> {
    let line = |event: Received| {
        format!("{} {} {} {}", event.tenant, event.name, event.subject.unwrap(), event.data)
    };
    let events = blog.events().await.into_iter();
    let mut lines = Vec::from_iter(events.map(|event| line(event).replace('"', "")));
    lines.sort();
    lines
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_sees_the_row_and_its_related_rows_as_the_transaction_left_them() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        place!(1, tx)?;
        add_line!(1, 1, tx)?;
        let plain = "INSERT INTO order_lines VALUES (2, 1); UPDATE orders SET state = 'OPEN'";
        Ok::<_, Error>(done!(tx.conn().batch_execute(plain))?)
    })
    .unwrap();
    assert_eq!(
        sent(&blog).await,
        ["line.added order_lines/1 {}", "order.placed orders/1 [null,OPEN,2]"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_fires_once_for_a_row_and_its_filter_compares_the_two_ends() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        set_state!(9, "PAID", tx)?;
        place!(1, tx)?;
        set_state!(8, "OPEN", tx)?;
        set_state!(8, "PAID", &mut blog.thorn.on(tx.conn()))?;
        set_state!(1, "PAID", tx)?;
        set_state!(9, "DRAFT", tx)
    })
    .unwrap();
    assert_eq!(
        sent(&blog).await,
        [
            "order.changed orders/9 [DRAFT,DRAFT,0]",
            "order.placed orders/1 [null,PAID,0]",
            "order.changed orders/1 [DRAFT,PAID,0]",
            "order.paid orders/1 [DRAFT,PAID,0]",
            "order.changed orders/8 [DRAFT,PAID,0]",
            "order.paid orders/8 [DRAFT,PAID,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_row_has_only_its_deletion_and_only_if_it_could_be_known() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        place!(1, tx)?;
        add_line!(1, 1, tx)?;
        set_state!(8, "PAID", tx)?;
        done!(delete(order_lines::table).execute(tx))?;
        done!(delete(orders::table.filter(orders::id.lt(9))).execute(tx))?;
        place!(8, tx)?;
        place!(2, tx)?;
        Ok::<_, Error>(done!(tx.conn().batch_execute("DELETE FROM orders WHERE id = 2"))?)
    })
    .unwrap();
    assert_eq!(
        sent(&blog).await,
        [
            "line.added order_lines/1 {}",
            "line.removed order_lines/1 {}",
            "order.removed orders/8 [DRAFT,null,0]",
            "order.placed orders/8 [null,DRAFT,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_is_followed_through_upserts_and_changes_of_its_key() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    let seat =
        |block: &str, place: &str, price| Seat { block: block.into(), place: place.into(), price };
    transaction!(blog.thorn.on(conn), |tx| {
        for seat in [seat("a,b", "c", 1), seat("a", "b,c", 2), seat("d", "e", 3)] {
            done!(insert_into(seats::table).values(seat).execute(tx))?;
        }
        done!(update(seats::table.find(("d", "e"))).set(seats::place.eq("f")).execute(tx))?;
        for id in [1, 8] {
            let upsert = insert_into(orders::table)
                .values((orders::id.eq(id), orders::state.eq("NEW")))
                .on_conflict(conflict!(orders::id))
                .do_update()
                .set(orders::state.eq("OPEN"));
            done!(upsert.execute(tx))?;
        }
        done!(update(orders::table.find(9)).set(orders::id.eq(10)).execute(tx))
    })
    .unwrap();
    assert_eq!(
        sent(&blog).await,
        [
            "seat.added seats/a,b,c 1",
            "seat.added seats/a,b,c 2",
            "seat.added seats/d,f 3",
            "order.placed orders/1 [null,NEW,0]",
            "order.changed orders/8 [DRAFT,OPEN,0]",
            "order.changed orders/10 [DRAFT,DRAFT,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_savepoint_rolled_back_or_muted_gives_no_event() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        place!(1, tx)?;
        transaction!(tx, |inner| {
            set_state!(8, "PAID", inner)?;
            done!(delete(orders::table.find(1)).execute(inner)).and(undo::<()>())
        })
        .unwrap_err();
        let conn = tx.conn();
        diesel_transaction!(
            conn,
            set_state!(9, "PAID", &mut blog.thorn.on(conn)).and(undo::<()>())
        )
        .unwrap_err();
        place!(2, &mut blog.thorn.on(conn).muted())
    })
    .unwrap();
    assert_eq!(sent(&blog).await, ["order.placed orders/1 [null,DRAFT,0]"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_statement_s_event_sees_what_its_listeners_wrote() {
    let complete = listener_with!(
        ResourceChanged::of::<Order>().for_actions([Action::Create]),
        |_impact, tx| {
            add_line!(1, 1, tx)?;
            set_state!(8, "OPEN", tx).map(drop)
        }
    );
    let blog = shop(KIND, |builder| builder.listen(complete));
    let conn = &mut connect(&blog).await;
    place!(1, &mut blog.thorn.on(conn)).unwrap();
    diesel_transaction!(conn, set_state!(9, "OPEN", &mut blog.thorn.on(conn))).unwrap();
    assert_eq!(
        sent(&blog).await,
        [
            "line.added order_lines/1 {}",
            "order.placed orders/1 [null,DRAFT,1]",
            "order.changed orders/8 [DRAFT,OPEN,0]",
            "order.changed orders/9 [DRAFT,OPEN,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_cannot_be_built_fails_the_commit() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    let error = transaction!(blog.thorn.on(conn), |tx| {
        set_state!(8, "UNFIT", tx).unwrap();
        add_line!(1, 8, tx)
    });
    assert!(error.unwrap_err().to_string().contains("the state is unfit"));
    assert_eq!((blog.db.count("orders WHERE state = 'DRAFT'"), sent(&blog).await.len()), (2, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_create_has_the_context_of_the_insert_and_any_other_event_that_of_the_last_write() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    let initech = || Context::new().tenant("initech");
    transaction!(blog.thorn.on(conn).context(Context::new().tenant("acme")), |tx| {
        place!(1, tx)?;
        set_state!(8, "OPEN", tx)?;
        set_state!(9, "OPEN", &mut blog.thorn.on(tx.conn()).context(initech()))?;
        set_state!(9, "SENT", tx)?;
        transaction!(blog.thorn.on(tx.conn()).context(initech()), |inner| {
            set_state!(1, "OPEN", inner)?;
            done!(delete(orders::table.find(8)).execute(inner))
        })
    })
    .unwrap();
    assert_eq!(
        sent_by_tenant(&blog).await,
        [
            "acme order.changed orders/9 [DRAFT,SENT,0]",
            "acme order.placed orders/1 [null,OPEN,0]",
            "initech order.changed orders/1 [DRAFT,OPEN,0]",
            "initech order.removed orders/8 [DRAFT,null,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deletion_goes_to_its_tenant_though_the_row_that_names_it_is_deleted_too() {
    let blog = shop_with_bills(KIND);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        done!(update(bills::table.filter(bills::id.gt(1))).set(bills::cents.eq(5)).execute(tx))?;
        done!(update(bills::table.find(3)).set(bills::org_id.eq(2)).execute(tx))?;
        done!(delete(bills::table.filter(bills::id.lt(3))).execute(tx))?;
        done!(tx.conn().batch_execute("DELETE FROM orgs WHERE id = 1"))?;
        done!(delete(bills::table).execute(tx))?;
        Ok::<_, Error>(done!(tx.conn().batch_execute("DELETE FROM orgs"))?)
    })
    .unwrap();
    assert_eq!(
        sent_by_tenant(&blog).await,
        [
            "acme bill.removed bills/1 0",
            "acme bill.removed bills/2 0",
            "initech bill.removed bills/3 5",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_are_told_apart_when_one_statement_shifts_or_swaps_their_keys() {
    // Only PostgreSQL can put off the check of a key.
    if KIND != Kind::Postgres {
        return;
    }
    let blog = shop(KIND, |builder| builder);
    blog.db.run(
        "ALTER TABLE orders DROP CONSTRAINT orders_pkey, ADD PRIMARY KEY (id) DEFERRABLE;
        DELETE FROM orders;
        INSERT INTO orders VALUES (1, 'A'), (2, 'B'), (3, 'C')",
    );
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        done!(update(orders::table).set(orders::id.eq(orders::id + 1)).execute(tx))?;
        done!(update(orders::table).set(orders::id.eq(orders::id * -1 + 6)).execute(tx))
    })
    .unwrap();
    assert_eq!(
        sent_by_tenant(&blog).await,
        [
            "default order.changed orders/2 [C,C,0]",
            "default order.changed orders/3 [B,B,0]",
            "default order.changed orders/4 [A,A,0]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_that_a_plain_write_has_taken_back_gives_no_event() {
    let blog = shop_with_bills(KIND);
    let conn = &mut connect(&blog).await;
    let link = |id, tag| (bill_tags::id.eq(id), bill_tags::bill_id.eq(1), bill_tags::tag.eq(tag));
    transaction!(blog.thorn.on(conn), |tx| {
        done!(delete(bill_tags::table).execute(tx))?;
        done!(insert_into(bill_tags::table).values(link(3, 3)).execute(tx))?;
        done!(insert_into(bill_tags::table).values(link(4, 4)).execute(tx))?;
        let plain = "DELETE FROM bill_tags WHERE tag = 3; INSERT INTO bill_tags VALUES (5, 1, 1)";
        Ok::<_, Error>(done!(tx.conn().batch_execute(plain))?)
    })
    .unwrap();
    assert_eq!(sent(&blog).await, ["bill.untagged bills/1 [2]", "bill.tagged bills/1 [4]"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn links_are_netted_across_contexts_and_across_the_clear_of_another_row() {
    let blog = shop(KIND, |builder| builder);
    blog.db.run("INSERT INTO order_labels VALUES (9, 1)");
    let conn = &mut connect(&blog).await;
    let labels = || Order::webhook_relations().labels;
    let [order, other] = [8, 9].map(|id| Order { id, state: String::new() });
    transaction!(blog.thorn.on(conn).context(Context::new().tenant("acme")), |tx| {
        done!(labels().add(&order, [1, 2, 3], tx))?;
        done!(labels().clear(&other, tx))?;
        done!(labels().remove(&order, [2], tx))?;
        let initech = Context::new().tenant("initech");
        transaction!(blog.thorn.on(tx.conn()).context(initech), |inner| {
            done!(labels().remove(&order, [3], inner))?;
            done!(labels().add(&order, [4], inner))
        })
    })
    .unwrap();
    assert_eq!(
        sent_by_tenant(&blog).await,
        ["acme order.unlabelled orders/9 {}", "initech order.labelled orders/8 [DRAFT,[1,4]]"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn links_that_several_statements_add_give_one_event() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    let labels = || Order::webhook_relations().labels;
    let order = transaction!(blog.thorn.on(conn), |tx| {
        let order = place!(1, tx)?;
        let doomed = place!(2, tx)?;
        done!(labels().add(&order, [1, 2], tx))?;
        done!(labels().add(&doomed, [1], tx))?;
        done!(labels().add(&order, [3], tx))?;
        done!(labels().remove(&order, [2], tx))?;
        done!(delete(&doomed).execute(tx))?;
        done!(tx.conn().batch_execute("UPDATE orders SET state = 'OPEN'"))?;
        Ok::<_, Error>(order)
    })
    .unwrap();
    transaction!(blog.thorn.on(conn), |tx| done!(labels().clear(&order, tx))
        .and(done!(labels().add(&order, [4], tx))))
    .unwrap();
    assert_eq!(
        sent(&blog).await,
        [
            "order.placed orders/1 [null,OPEN,0]",
            "order.labelled orders/1 [OPEN,[1,3]]",
            "order.unlabelled orders/1 {}",
            "order.labelled orders/1 [OPEN,[4]]",
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_that_changes_nothing_does_not_give_an_older_snapshot_s_row() {
    // No other connection can write meanwhile on SQLite.
    if KIND == Kind::Sqlite {
        return;
    }
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        done!(orders::table.count().get_result::<i64>(tx.conn()))?;
        blog.db.run("UPDATE orders SET state = 'OPEN'");
        set_state!(8, "OPEN", tx)
    })
    .unwrap();
    assert_eq!(sent(&blog).await, ["order.changed orders/8 [OPEN,OPEN,0]"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn more_rows_than_one_statement_can_name_are_all_read_again() {
    let blog = shop(KIND, |builder| builder);
    let conn = &mut connect(&blog).await;
    let (thorn, events) = Thorn::builder().recording().unwrap();
    let seats = Vec::from_iter((0..1000).map(|price| Seat {
        block: "a".into(),
        place: price.to_string(),
        price,
    }));
    transaction!(thorn.on(conn), |tx| {
        done!(insert_into(seats::table).values(&seats).execute(tx))?;
        Ok::<_, Error>(done!(tx.conn().batch_execute("UPDATE seats SET price = price + 1"))?)
    })
    .unwrap();
    assert_eq!(
        Vec::from_iter(events.take().into_iter().map(|event| event.data)),
        Vec::from_iter(1..=1000)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_captured_model_s_event_still_comes_once_for_each_change() {
    let blog = Blog::with(KIND, |builder| builder.model::<Refund>());
    blog.db.run("CREATE TABLE refunds (id INTEGER PRIMARY KEY, cents INTEGER NOT NULL)");
    blog.db.run("INSERT INTO refunds VALUES (1, 0)");
    blog.thorn.install_triggers().unwrap();
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        done!(update(refunds::table).set(refunds::cents.eq(1)).execute(tx))?;
        done!(update(refunds::table).set(refunds::cents.eq(2)).execute(tx))
    })
    .unwrap();
    assert_eq!(sent(&blog).await, ["refund.changed refunds/1 1", "refund.changed refunds/1 2"]);
}
