//! A listener's error, which keeps its type.

use std::any::Any;
use std::fmt::{self, Debug, Display};

trait Failure: Any + Display + Debug + Send + Sync {}

impl<E: Any + Display + Debug + Send + Sync> Failure for E {}

/// The error that a listener returned.
#[derive(Debug)]
pub struct ListenerError(Box<dyn Failure>);

impl ListenerError {
    pub(crate) fn new(error: impl Any + Display + Debug + Send + Sync) -> Self {
        Self(Box::new(error))
    }

    /// Borrows the listener's error, if it is an `E`.
    pub fn downcast_ref<E: 'static>(&self) -> Option<&E> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// Takes the error out, if the listener returned an `E`.
    ///
    /// # Errors
    ///
    /// It gives `self` back if the error has another type.
    pub fn downcast<E: 'static>(self) -> Result<E, Self> {
        if self.downcast_ref::<E>().is_none() {
            return Err(self);
        }
        Ok(*(self.0 as Box<dyn Any>).downcast().expect("the type was checked"))
    }
}

impl Display for ListenerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}

impl std::error::Error for ListenerError {}
