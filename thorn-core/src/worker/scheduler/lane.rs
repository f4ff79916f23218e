//! A lane: what one worker holds for one target, and what the target needs next.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::budget::{BYTES_PER_TARGET, Grant};
use super::target_stats::TargetStats;
use super::turns::Member;
use crate::store::{DueTarget, Lease, SMALL_PAYLOAD};

/// A claim that waits for its attempt. `C` is what the attempt needs, which the scheduler passes on.
pub(in crate::worker) struct Queued<C> {
    pub lease: Lease,
    /// Of its payload, in bytes.
    pub size: usize,
    /// For a handler, the number of parts in its key.
    pub key_depth: Option<usize>,
    /// When the call that leased it began, so that its age is never underestimated.
    pub claimed_at: Instant,
    pub claim: C,
}

impl<C> Queued<C> {
    /// What it takes of the budget of bytes. Small payloads are bounded by their number instead.
    pub(super) fn bytes(&self) -> Option<usize> {
        (self.size > SMALL_PAYLOAD).then_some(self.size.min(BYTES_PER_TARGET))
    }
}

pub(super) struct InFlight {
    pub lease: Lease,
    pub began: Instant,
    pub slot: Grant,
    pub bytes: Option<Grant>,
}

/// How far the lane's next claim has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claiming {
    No,
    /// It is on the list for a request.
    AwaitingRequest,
    /// A request for this many is under way.
    Asked(usize),
}

pub(super) struct Lane<C> {
    pub member: Member,
    pub stats: TargetStats,
    /// Whether the target may have due deliveries that nobody has claimed. Only asking for them
    /// clears this, so news of more is never lost to an answer that crosses it.
    pub is_due: bool,
    /// Whether its last claim was large, or left due deliveries behind.
    pub has_backlog: bool,
    pub claiming: Claiming,
    pub queue: VecDeque<Queued<C>>,
    /// The slots that it has been given for its next attempts. They wait for a claim.
    pub slots: Vec<Grant>,
    /// The bytes that it has been given for its next attempt.
    pub bytes: Option<Grant>,
    /// The bytes of a claim that it had to release. It keeps its place in line for them.
    pub awaited_bytes: Option<usize>,
    pub in_flight: Vec<InFlight>,
    /// Its outcomes that the store does not have yet.
    pub unrecorded: usize,
    /// Nothing is claimed or started until those are recorded. Then the tables decide.
    pub is_halted: bool,
}

impl<C> Lane<C> {
    pub fn new(target: &DueTarget) -> Self {
        Self {
            member: Member::new(&target.tenant, target.owner.as_deref(), target.id),
            stats: TargetStats::new(target.responsiveness),
            is_due: false,
            has_backlog: false,
            claiming: Claiming::No,
            queue: VecDeque::new(),
            slots: Vec::new(),
            bytes: None,
            awaited_bytes: None,
            in_flight: Vec::new(),
            unrecorded: 0,
            is_halted: false,
        }
    }

    /// The claims that have no outcome yet.
    pub fn held(&self) -> usize {
        self.queue.len() + self.in_flight.len()
    }

    pub fn slots_taken(&self) -> usize {
        self.slots.len() + self.in_flight.len()
    }

    pub fn is_asking(&self) -> bool {
        matches!(self.claiming, Claiming::Asked(_))
    }

    /// Whether it holds nothing and expects nothing.
    pub fn is_idle(&self) -> bool {
        !self.is_due && !self.is_asking() && self.held() == 0 && self.unrecorded == 0
    }

    /// The bytes that its next attempt needs, as far as is known.
    pub fn bytes_needed(&self) -> Option<usize> {
        self.queue.front().map_or(self.awaited_bytes, Queued::bytes)
    }

    pub fn lacks_bytes(&self) -> bool {
        self.bytes_needed().is_some() && self.bytes.is_none()
    }

    /// The bytes to stand in line for, unless they would take it over its own limit.
    pub fn bytes_wanted(&self) -> Option<usize> {
        let needed = self.bytes_needed().filter(|_| self.bytes.is_none())?;
        let grants = self.in_flight.iter().filter_map(|attempt| attempt.bytes.as_ref());
        let taken: usize = grants.map(|grant| grant.amount).sum();
        (taken + needed <= BYTES_PER_TARGET).then_some(needed)
    }

    /// Whether a claim could bring it anything that it can use.
    pub fn can_claim(&self) -> bool {
        self.is_due && !self.is_halted && !self.is_asking() && !self.lacks_bytes()
    }

    /// How many claims it should have queued beyond its slots, up to `most`.
    pub fn lookahead(&self, most: usize) -> usize {
        self.slots_taken().saturating_mul(self.stats.lookahead()).min(most)
    }
}
