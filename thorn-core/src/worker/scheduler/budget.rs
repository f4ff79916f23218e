//! The worker's slots and payload bytes, and the parts of them that are kept for some targets.
//!
//! Targets that hang soon hold all that they may take. The parts that they may not take are what
//! keeps a healthy target's latency independent of their number.

use super::turns::{Member, Pool};
use crate::subscription::TargetId;

/// The most bytes of large payloads that one target has in flight. A larger one counts as this.
pub(super) const BYTES_PER_TARGET: usize = 8 << 20;

/// The same for all targets together.
pub(super) const BYTES: usize = 24 << 20;

/// Whom a part of a budget is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    /// Targets that have fewer attempts in flight than they have earned by answering.
    Earned,
    /// Any target, so that a new one need not start from one attempt at a time.
    Any,
    /// Targets whose last attempt ended quickly.
    Quick,
    /// Those of them that have no backlog, and so need not wait for the turns of all that have one.
    QuickWithoutBacklog,
    /// Those of them that answered a moment ago. When many quick targets begin to hang together,
    /// they take the other parts before they are found out.
    JustAnswered,
}

/// What a target has been given, and must give back.
#[derive(Debug)]
#[must_use]
pub(super) struct Grant {
    part: Part,
    pub amount: usize,
}

/// A pool for each part. A target is served from the first that can, so the kept parts stay free.
pub(super) struct Budget(Vec<(Part, Pool)>);

impl Budget {
    /// Each slot stands for one attempt in flight, and so for one socket.
    pub fn of_slots(slots: usize) -> Self {
        let earned = slots / 2;
        let eighth = slots / 8;
        let sixteenth = slots / 16;
        Self::new([
            (Part::Earned, earned),
            (Part::Any, slots - earned - eighth - 2 * sixteenth),
            (Part::Quick, eighth),
            (Part::QuickWithoutBacklog, sixteenth),
            (Part::JustAnswered, sixteenth),
        ])
    }

    pub fn of_bytes() -> Self {
        Self::new([(Part::Any, BYTES - BYTES_PER_TARGET), (Part::Quick, BYTES_PER_TARGET)])
    }

    fn new<const N: usize>(parts: [(Part, usize); N]) -> Self {
        Self(parts.into_iter().map(|(part, capacity)| (part, Pool::new(capacity))).collect())
    }

    /// Puts a target in line for `amount` in the parts that it may use, and takes it out of the rest.
    pub fn want(&mut self, member: Member, amount: Option<usize>, may_use: impl Fn(Part) -> bool) {
        for (part, pool) in &mut self.0 {
            pool.want(member, amount.filter(|_| may_use(*part)));
        }
    }

    /// Serves one target. That was its turn in every part, so it leaves all the lines.
    pub fn grant(&mut self) -> Option<(TargetId, Grant)> {
        let (member, grant) = self.0.iter_mut().find_map(|(part, pool)| {
            let (member, amount) = pool.grant()?;
            Some((member, Grant { part: *part, amount }))
        })?;
        self.want(member, None, |_| false);
        Some((member.target, grant))
    }

    pub fn give_back(&mut self, member: Member, grants: impl IntoIterator<Item = Grant>) {
        for grant in grants {
            if let Some((_, pool)) = self.0.iter_mut().find(|(part, _)| *part == grant.part) {
                pool.give_back(member, grant.amount);
            }
        }
    }

    #[cfg(test)]
    pub fn is_unused(&self) -> bool {
        self.0.iter().all(|(_, pool)| pool.is_unused())
    }
}
