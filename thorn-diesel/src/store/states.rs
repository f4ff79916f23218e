//! The states that the tables hold as integers. `ARCHITECTURE.md` has their diagrams.

/// Declares an enum that is stored as the given integers, and displays as them for use in SQL.
macro_rules! stored_enum {
    (
        $(#[$doc:meta])*
        $visibility:vis enum $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $code:literal,)* }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $name {
            $($(#[$variant_doc])* $variant = $code,)*
        }

        impl $crate::sql::FromColumn for $name {
            fn from_column(column: $crate::sql::Column<'_>) -> diesel::deserialize::Result<Self> {
                match i64::from_column(column)? {
                    $($code => Ok(Self::$variant),)*
                    other => Err(format!("{other} is no {}", stringify!($name)).into()),
                }
            }
        }

        impl From<$name> for $crate::sql::Value<'_> {
            fn from(value: $name) -> Self {
                Self::from(value as i64)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}", *self as i64)
            }
        }
    };
}
pub(super) use stored_enum;

stored_enum! {
    /// `thorn_deliveries.state`. Users see the first two as `DeliveryState::Pending`.
    pub(super) enum QueueState {
        /// It can be claimed from `due_at` on. A claimed one stays so, with `due_at` at the end of
        /// its lease.
        Ready = 0,
        /// An earlier delivery of its series to the same target is unfinished.
        Waiting = 1,
        Delivered = 2,
        Failed = 3,
        Cancelled = 4,
    }
}

impl QueueState {
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Delivered | Self::Failed | Self::Cancelled)
    }
}

stored_enum! {
    /// `thorn_targets.state`.
    pub(super) enum TargetState {
        /// It gets deliveries, and they are claimed.
        Active = 0,
        /// It gets deliveries, and they wait.
        Paused = 1,
        /// Thorn has given up on it. Maintenance fails its pending deliveries.
        Disabled = 2,
        /// Maintenance deletes its pending deliveries. The row stays while the log has any of it.
        Deleted = 3,
    }
}
