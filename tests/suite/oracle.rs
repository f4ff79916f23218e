//! Makes random writes to `items`, and works out in memory which rows and events they must give.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use thorn_diesel::Received;

/// `id`, `code` and `n`. The first two are each unique.
pub type Row = [i32; 3];

#[derive(Clone, Debug)]
pub enum Write {
    Insert(Vec<Row>),
    /// `ON CONFLICT DO NOTHING`.
    Skip(Vec<Row>),
    /// Adds 2 to the `n` of a row with the same code.
    Upsert(Vec<Row>),
    Ignore(Vec<Row>),
    Replace(Vec<Row>),
    /// A row for each of the users 1 and 2, with this added to make its id and code.
    Select(i32),
    Add {
        below: i32,
        amount: i32,
    },
    Rekey {
        below: i32,
        by: i32,
    },
    Batch(Vec<Row>),
    Save(Row),
    Delete(Vec<i32>),
}

pub struct Step {
    pub writes: Vec<Write>,
    pub in_savepoint: bool,
    pub kept: bool,
}

#[derive(Clone, Default)]
struct State {
    rows: BTreeMap<i32, Row>,
    /// For each statement, its changes.
    changes: Vec<Vec<[Option<Row>; 2]>>,
}

pub struct Oracle {
    pub seed: u64,
    random: fastrand::Rng,
    has_replace: bool,
    last_id: i32,
    state: State,
}

impl State {
    fn change(&mut self, old: Option<Row>, new: Option<Row>) {
        old.map(|old| self.rows.remove(&old[0]));
        self.rows.extend(new.map(|new| (new[0], new)));
        self.changes.last_mut().unwrap().push([old, new]);
    }

    fn matching(&self, test: impl Fn(&Row) -> bool) -> Vec<Row> {
        self.rows.values().copied().filter(test).collect()
    }

    fn update(&mut self, test: impl Fn(&Row) -> bool, new: impl Fn(Row) -> Option<Row>) {
        self.matching(test).into_iter().for_each(|old| self.change(Some(old), new(old)));
    }

    fn apply(&mut self, write: &Write) {
        self.changes.push(Vec::new());
        match write.clone() {
            Write::Insert(rows) | Write::Skip(rows) | Write::Ignore(rows) | Write::Upsert(rows) => {
                for row in rows {
                    match self.matching(|other| other[1] == row[1]).pop() {
                        None => self.change(None, Some(row)),
                        Some(old @ [id, code, n]) if matches!(write, Write::Upsert(_)) => {
                            self.change(Some(old), Some([id, code, n + 2]))
                        }
                        Some(_) => {}
                    }
                }
            }
            Write::Replace(rows) => {
                for row in rows {
                    self.update(|other| other[1] == row[1] && other[0] != row[0], |_| None);
                    self.change(self.rows.get(&row[0]).copied(), Some(row));
                }
            }
            Write::Select(base) => [1, 2]
                .into_iter()
                .for_each(|user| self.change(None, Some([user + base, user + base, 5]))),
            Write::Add { below, amount } => {
                self.update(|row| row[1] < below, |[id, code, n]| Some([id, code, n + amount]))
            }
            Write::Rekey { below, by } => {
                self.update(|row| row[1] < below, |[id, code, n]| Some([id + by, code, n]))
            }
            Write::Batch(rows) => rows
                .into_iter()
                .for_each(|row| self.update(|other| other[0] == row[0], |_| Some(row))),
            Write::Save(row) => self.update(|other| other[0] == row[0], |_| Some(row)),
            Write::Delete(codes) => self.update(|row| codes.contains(&row[1]), |_| None),
        }
    }
}

impl Oracle {
    pub fn new(seed: u64, has_replace: bool) -> Self {
        Self {
            seed,
            random: fastrand::Rng::with_seed(seed),
            has_replace,
            last_id: 100,
            state: State::default(),
        }
    }

    /// Its steps, and whether it is to commit.
    pub fn transaction(&mut self) -> (Vec<Step>, bool) {
        self.perhaps(|oracle| (0..oracle.random.u8(1..4)).map(|_| oracle.step()).collect())
    }

    fn step(&mut self) -> Step {
        let writes =
            |oracle: &mut Self| (0..oracle.random.u8(1..3)).map(|_| oracle.write()).collect();
        let in_savepoint = self.random.bool();
        let (writes, kept) = if in_savepoint { self.perhaps(writes) } else { (writes(self), true) };
        Step { writes, in_savepoint, kept }
    }

    fn perhaps<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> (T, bool) {
        let (before, made, kept) = (self.state.clone(), make(self), self.random.u8(..4) > 0);
        if !kept {
            self.state = before;
        }
        (made, kept)
    }

    fn write(&mut self) -> Write {
        let codes = self.random.choose_multiple(0..12, 3);
        self.last_id += 10;
        let fresh = Vec::from_iter(
            (self.last_id..).zip(&codes).map(|(id, code)| [id, *code, self.random.i32(0..8)]),
        );
        let stored = self.random.choose_multiple(self.state.rows.values(), 3).into_iter();
        let stored =
            Vec::from_iter(stored.map(|[id, code, _]| [*id, *code, self.random.i32(0..8)]));
        let write = match (self.random.u8(..11), stored.first()) {
            (0, _) => Write::Skip(fresh),
            (1, _) => Write::Upsert(fresh),
            (2, _) if self.has_replace => Write::Ignore(fresh),
            (3, Some(&[id, ..])) if self.has_replace => {
                Write::Replace(vec![fresh[0], [id, codes[1], 6]])
            }
            (4, _) => Write::Select(self.last_id),
            (5, _) => Write::Add { below: codes[0], amount: self.random.i32(-3..4) },
            // Ids differ below this step, so none can meet another.
            (6, _) => Write::Rekey { below: codes[0] / 2, by: 100_000 },
            (7, Some(_)) => Write::Batch(stored),
            (8, Some(row)) => Write::Save(*row),
            (9, _) => Write::Delete(codes),
            _ => Write::Insert(
                fresh
                    .into_iter()
                    .filter(|row| self.state.matching(|other| other[1] == row[1]).is_empty())
                    .collect(),
            ),
        };
        self.state.apply(&write);
        write
    }

    /// Statements must be in order. Within one, the order of rows is the database's.
    pub fn check(self, rows: Vec<Row>, events: Vec<Received>) {
        let seed = self.seed;
        assert_eq!(rows, Vec::from_iter(self.state.rows.into_values()), "seed {seed}");
        assert!(events.len() > 30, "seed {seed} tests too little");
        let mut events =
            events.into_iter().map(|event| json!([event.name, event.subject, event.data]));
        for changes in self.state.changes {
            let mut expected = Vec::new();
            for [old, new] in changes {
                let subject = format!("items/{}", new.or(old).unwrap()[0]);
                expected.push(json!(["item.written", subject, [old, new]]));
                expected.extend(
                    old.zip(new)
                        .filter(|(old, new)| old[2] < 5 && new[2] >= 5)
                        .map(|_| json!(["item.rose", subject, {}])),
                );
            }
            let mut actual = Vec::from_iter(events.by_ref().take(expected.len()));
            [&mut actual, &mut expected]
                .into_iter()
                .for_each(|list| list.sort_by_key(Value::to_string));
            assert_eq!(actual, expected, "seed {seed}");
        }
        assert_eq!(events.next(), None, "seed {seed}");
    }
}
