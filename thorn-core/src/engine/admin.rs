//! What the REST API and the `thorn` command need beyond the public methods of a `Thorn`.

use super::Engine;
use crate::settings::Settings;

/// The operator's view of an engine.
#[derive(Clone, Copy)]
pub struct Admin<'a> {
    engine: &'a Engine,
}

impl Engine {
    /// The interface of `thorn-server`.
    pub fn admin(&self) -> Admin<'_> {
        Admin { engine: self }
    }
}

impl<'a> Admin<'a> {
    /// The settings.
    pub fn settings(self) -> &'a Settings {
        &self.engine.settings
    }
}
