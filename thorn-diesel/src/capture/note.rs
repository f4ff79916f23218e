//! How a hooked statement tells the table's triggers which events it builds itself.
//!
//! Another release of the application may capture the table, and the writer cannot know. So it always
//! leaves a note, which triggers save with the changes. A worker then builds only the other events.

use thorn_core::internal::is_event_name;

use crate::model::Hooks;
use crate::write::WriteBackend;

pub struct Note {
    pub(crate) resource: &'static str,
    /// Their names, with spaces between. No character of them needs escaping in SQL or JSON.
    pub(crate) events: String,
}

impl Note {
    /// A name with any other character is invalid, and so never that of an event.
    pub(crate) fn of<DB: WriteBackend>(hooks: &dyn Hooks<DB>) -> Self {
        let mut names = hooks.event_names();
        names.retain(|name| is_event_name(name));
        Self { resource: hooks.resource().name(), events: names.join(" ") }
    }
}

/// A note that holds for the connection's writes until it is closed.
pub struct OpenNote {
    /// The last saved change before it, where the back end goes by that.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) last_change: i64,
}
