//! The integers that identify rows and leases. Users never see them: their ids are UUIDs.

use uuid::Uuid;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub i64);
    )*};
}

ids! {
    /// `thorn_subscriptions.id`.
    SubscriptionId;
    /// `thorn_targets.id`.
    TargetId;
    /// `thorn_deliveries.lease`: a random number that only the holder of a claim knows.
    LeaseToken;
}

impl SubscriptionId {
    /// The id of a subscription that has not been stored yet.
    pub const UNSAVED: Self = Self(0);
}

impl TargetId {
    /// The id of a target that has not been stored yet.
    pub const UNSAVED: Self = Self(0);
}

impl LeaseToken {
    /// A new token.
    pub fn random() -> Self {
        let (_timestamp, random) = Uuid::now_v7().as_u64_pair();
        Self(random as i64)
    }
}
