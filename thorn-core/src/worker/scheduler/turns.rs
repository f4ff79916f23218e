//! Whose turn it is: a line, and a pool of slots or bytes that is shared by three levels of lines.

use std::collections::BTreeSet;
use std::hash::Hash;

use foldhash::HashMap;

use crate::event::digest;
use crate::subscription::TargetId;

/// A digest of the name of a tenant, or of a tenant and an owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Group(u128);

impl Group {
    fn named(parts: &[&str]) -> Self {
        Self(u128::from_le_bytes(digest(parts)))
    }
}

/// A target, with the owner and the tenant whose turns it takes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    tenant: Group,
    owner: Group,
    pub target: TargetId,
}

impl Member {
    /// The operator's subscriptions in one tenant count as one owner's.
    pub fn new(tenant: &str, owner: Option<&str>, target: TargetId) -> Self {
        Self {
            tenant: Group::named(&[tenant]),
            owner: Group::named(&[tenant, owner.unwrap_or_default()]),
            target,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Place {
    held: usize,
    /// The number of its ticket, while it waits.
    ticket: Option<u64>,
}

/// Those who wait. Whoever holds least is first, and among equals whoever has waited longest.
///
/// Plain turns would give most of a pool to those who keep their share longest, such as targets
/// that hang.
struct Line<K> {
    places: HashMap<K, Place>,
    order: BTreeSet<(usize, u64, K)>,
    last_ticket: u64,
}

impl<K> Default for Line<K> {
    fn default() -> Self {
        Self { places: HashMap::default(), order: BTreeSet::new(), last_ticket: 0 }
    }
}

impl<K: Copy + Ord + Hash> Line<K> {
    /// Who is first, and what they hold.
    fn first(&self) -> Option<(K, usize)> {
        self.order.first().map(|&(held, _, key)| (key, held))
    }

    /// Makes a change to one place, and says whether anybody waits afterwards.
    fn apply(&mut self, key: K, change: Change, waits: bool) -> bool {
        let place = self.places.entry(key).or_default();
        if let Some(ticket) = place.ticket {
            self.order.remove(&(place.held, ticket, key));
        }
        match change {
            Change::Take(amount) => *place = Place { held: place.held + amount, ticket: None },
            Change::GiveBack(amount) => place.held -= amount,
            Change::None => {}
        }
        self.last_ticket += 1;
        place.ticket = waits.then(|| place.ticket.unwrap_or(self.last_ticket));
        if let Some(ticket) = place.ticket {
            self.order.insert((place.held, ticket, key));
        }
        if !waits && place.held == 0 {
            self.places.remove(&key);
        }
        !self.order.is_empty()
    }
}

#[derive(Clone, Copy)]
enum Change {
    None,
    /// It has had its turn.
    Take(usize),
    GiveBack(usize),
}

/// An amount that tenants, then the owners in a tenant, then an owner's targets take in turn.
#[derive(Default)]
pub(super) struct Pool {
    capacity: usize,
    used: usize,
    tenants: Line<Group>,
    owners_by_tenant: HashMap<Group, Line<Group>>,
    targets_by_owner: HashMap<Group, Line<TargetId>>,
    /// How much each waiting target wants.
    wanted: HashMap<TargetId, usize>,
}

impl Pool {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// Puts a target in line for `amount`, or with `None` takes it out. One that waits already keeps
    /// its place.
    pub fn want(&mut self, member: Member, amount: Option<usize>) {
        let was_waiting = match amount {
            Some(amount) => self.wanted.insert(member.target, amount).is_some(),
            None => self.wanted.remove(&member.target).is_some(),
        };
        if was_waiting != amount.is_some() {
            self.apply(member, Change::None);
        }
    }

    /// Gives the target whose turn it is what it wants, and takes it out of the line.
    ///
    /// If that does not fit, nobody is served, so a large amount is not passed over for ever. No
    /// owner gets the last eighth and no tenant the last sixteenth, so a newcomer seldom waits.
    pub fn grant(&mut self) -> Option<(Member, usize)> {
        let (tenant, tenant_holds) = self.tenants.first()?;
        let (owner, owner_holds) = self.owners_by_tenant.get(&tenant)?.first()?;
        let (target, _) = self.targets_by_owner.get(&owner)?.first()?;
        let amount = *self.wanted.get(&target)?;
        let is_within = |holds: usize, limit: usize| holds == 0 || holds + amount <= limit;
        let fits = self.used + amount <= self.capacity
            && is_within(tenant_holds, self.capacity - self.capacity / 16)
            && is_within(owner_holds, self.capacity - self.capacity / 8);
        if !fits {
            return None;
        }
        self.used += amount;
        self.wanted.remove(&target);
        let member = Member { tenant, owner, target };
        self.apply(member, Change::Take(amount));
        Some((member, amount))
    }

    pub fn give_back(&mut self, member: Member, amount: usize) {
        self.used -= amount;
        self.apply(member, Change::GiveBack(amount));
    }

    /// An owner waits while one of its targets does, and a tenant while one of its owners does.
    fn apply(&mut self, Member { tenant, owner, target }: Member, change: Change) {
        let targets = self.targets_by_owner.entry(owner).or_default();
        let owner_waits = targets.apply(target, change, self.wanted.contains_key(&target));
        if targets.places.is_empty() {
            self.targets_by_owner.remove(&owner);
        }
        let owners = self.owners_by_tenant.entry(tenant).or_default();
        let tenant_waits = owners.apply(owner, change, owner_waits);
        if owners.places.is_empty() {
            self.owners_by_tenant.remove(&tenant);
        }
        self.tenants.apply(tenant, change, tenant_waits);
    }

    #[cfg(test)]
    pub fn is_unused(&self) -> bool {
        self.used == 0 && self.tenants.places.is_empty() && self.targets_by_owner.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(tenant: &str, owner: &str, target: i64) -> Member {
        Member::new(tenant, Some(owner), TargetId(target))
    }

    fn served(pool: &mut Pool) -> Vec<i64> {
        std::iter::from_fn(|| pool.grant()).map(|(member, _)| member.target.0).collect()
    }

    #[test]
    fn tenants_then_owners_then_targets_take_turns() {
        let mut pool = Pool::new(100);
        for (tenant, owner, target) in
            [("a", "x", 1), ("a", "x", 2), ("a", "x", 3), ("a", "y", 4), ("b", "x", 5)]
        {
            pool.want(member(tenant, owner, target), Some(1));
        }
        assert_eq!(served(&mut pool), [1, 5, 4, 2, 3]);
    }

    #[test]
    fn one_owner_leaves_room_for_another_and_one_tenant_for_the_next() {
        let mut pool = Pool::new(16);
        let mut serve = |tenant, owner, first: i64| {
            (first..first + 20).for_each(|id| pool.want(member(tenant, owner, id), Some(1)));
            served(&mut pool).len()
        };
        assert_eq!([serve("a", "x", 0), serve("a", "y", 100), serve("b", "x", 200)], [14, 1, 1]);
    }

    #[test]
    fn a_large_amount_is_not_passed_over() {
        let mut pool = Pool::new(7);
        pool.want(member("a", "x", 1), Some(4));
        pool.want(member("b", "x", 2), Some(7));
        pool.want(member("c", "x", 3), Some(1));
        assert_eq!(served(&mut pool), [1]);
        pool.give_back(member("a", "x", 1), 4);
        assert_eq!(served(&mut pool), [2]);
    }
}
