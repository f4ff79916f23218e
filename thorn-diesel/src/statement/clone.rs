//! `Clone` for statements. A derive would ask it of the model too.
//!
//! They must not become `Copy`. A closure would then borrow a statement that it now takes, and a program
//! that hands such a closure to another thread would stop compiling.

/// The parameters after the colon are those that the statement holds values of.
macro_rules! clonable {
    ($statement:ident<$($param:ident),*>: $($held:ident),* { $($field:tt),* }) => {
        impl<$($param),*> Clone for $statement<$($param),*> where $($held: Clone),* {
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),* }
            }
        }
    };
}
pub(super) use clonable;
