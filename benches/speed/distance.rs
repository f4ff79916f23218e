//! A transaction of several writes, when the database is a millisecond away.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::database::Kind;
use crate::model::{database, posts};
use crate::report::Report;
use crate::writes::{Turns, timed};

const DELAY: Duration = Duration::from_millis(1);

pub fn transaction(report: &Report) {
    let writes = 5 * report.scale;
    let (db, thorn) = database(Kind::Postgres, 1000);
    let url = far_away(&db.url);

    let (mut conn, mut turns) = (PgConnection::establish(&url).unwrap(), Turns::of(0));
    let hooked = || {
        let written = thorn.transaction(&mut conn, |tx| {
            let mut update = |(id, state)| {
                thorn_diesel::update(posts::table.find(id)).set(posts::state.eq(state)).execute(tx)
            };
            (0..writes).map(|_| update(turns.next())).sum::<Result<usize, thorn_diesel::Error>>()
        });
        assert_eq!(written.unwrap(), writes as usize);
    };
    let (mut conn, mut turns) = (PgConnection::establish(&url).unwrap(), Turns::of(1));
    let plain = || {
        let written = conn.transaction(|conn| {
            let mut update = |(id, state)| {
                diesel::update(posts::table.find(id)).set(posts::state.eq(state)).execute(conn)
            };
            (0..writes).map(|_| update(turns.next())).sum()
        });
        assert_eq!(written, Ok(writes as usize));
    };
    let work = format!("A transaction of {writes} updates, 1 ms from PostgreSQL");
    report.compare(&work, timed(hooked), "plain Diesel", timed(plain));
}

/// The URL of a proxy that holds back all that is sent to the database.
fn far_away(url: &str) -> String {
    let mut url: url::Url = url.parse().unwrap();
    let server = url.socket_addrs(|| Some(5432)).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    url.set_host(Some("127.0.0.1")).unwrap();
    url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&*server).unwrap();
            pass_on(&client, &server, DELAY);
            pass_on(&server, &client, Duration::ZERO);
        }
    });
    url.into()
}

fn pass_on(from: &TcpStream, to: &TcpStream, delay: Duration) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            std::thread::sleep(delay);
            to.write_all(&buffer[..length])?;
        }
        to.shutdown(Shutdown::Both)
    });
}
