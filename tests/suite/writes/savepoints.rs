//! Every way to write and to roll back inside one transaction, in any order, against a model.

use super::prelude::*;

/// Writes an item whose id is the number of the step.
macro_rules! item {
    ($id:expr, $on:expr) => {
        done!(insert_into(items::table).values(Item { id: $id, code: $id, n: 0 }).execute($on))
    };
}

#[tokio::test(flavor = "multi_thread")]
async fn the_events_are_those_of_the_rows_that_stay_in_the_order_of_their_writes() {
    let blog = Blog::new(KIND);
    let other_thorn = blog.release(|builder| builder);
    let conn = &mut connect(&blog).await;
    let mut random = fastrand::Rng::with_seed(7);
    let mut written = Vec::new();
    for first in (0..600).step_by(10) {
        transaction!(blog.thorn.on(conn), |tx| {
            // How many had been written at the savepoint that plain SQL has made, if it has.
            let mut saved = None;
            for id in first..first + 10 {
                let keeps = random.bool();
                let end = |count| if keeps { Ok(count) } else { undo() };
                let result = match random.u8(..10) {
                    0 => item!(id, &mut blog.thorn.on(tx.conn())),
                    1 => item!(id, &mut other_thorn.on(tx.conn())),
                    2 => transaction!(tx, |inner| item!(id, inner).and_then(end)),
                    3 => {
                        let conn = tx.conn();
                        diesel_transaction!(conn, item!(id, &mut blog.thorn.on(conn)).and_then(end))
                    }
                    4 | 5 => {
                        if let Some(count) = saved.take() {
                            done!(tx.conn().batch_execute("ROLLBACK TO SAVEPOINT own"))?;
                            written.truncate(count);
                        } else {
                            done!(tx.conn().batch_execute("SAVEPOINT own"))?;
                            saved = Some(written.len());
                        }
                        continue;
                    }
                    _ => item!(id, tx),
                };
                written.extend(result.is_ok().then(|| format!("item.written items/{id}")));
            }
            Ok::<_, Error>(())
        })
        .unwrap();
    }
    assert_eq!(blog.db.count("items") as usize, written.len());
    assert_eq!(blog.summary().await, written);
}
