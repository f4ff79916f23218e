//! Trigger capture: the database saves each change in `thorn_changes`, and a worker that knows the
//! model turns it into events.

mod around;
mod backend;
mod check;
mod context;
#[allow(missing_docs)]
pub mod decoder;
mod forgotten;
mod header;
mod install;
mod installed;
mod lineage;
mod model_columns;
mod note;
mod own_changes;
mod process;
mod reason;
mod releases;
mod rewrite;
mod sample;
mod table;
#[cfg_attr(not(any(feature = "sqlite", feature = "_mysql")), allow(dead_code))]
pub(crate) mod tagged;
mod unfinished;
mod writer;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use thorn_core::Error as ThornError;
use thorn_core::internal::EventOptions;

pub use self::backend::{CaptureBackend, SavedRow, TriggerState, Triggers};
pub(crate) use self::context::{MUTED, Token, TriggerContext, context_text};
pub use self::header::{Header, SavedColumn};
pub use self::model_columns::ModelColumns;
pub use self::note::{Note, OpenNote};
pub(crate) use self::own_changes::{OwnChanges, check_heard, decode_own};
pub use self::table::CapturedTable;
pub use self::tagged::TaggedTriggers;
use self::unfinished::Unfinished;
// For the back ends, of which each build has only some.
#[allow(unused_imports)]
pub(crate) use self::{
    decoder::load_models,
    header::{Misfit, damaged, place_by_name},
    model_columns::unquoted_parts,
    table::{MAX_UNREAD_BYTES, fingerprint},
};
use crate::connection::Session;
use crate::error::{Error, Result};
use crate::model::{ChangeDecoder, Resource};
use crate::store::{ChangeProcessor, Conversion, StoreConnection};

/// Trigger capture for one `Thorn`.
pub(crate) struct Capture {
    /// The registered models that have `capture = triggers`.
    models: Vec<&'static dyn Resource>,
    /// The other registered models, which another release of the application may capture.
    hooked_models: Vec<&'static dyn Resource>,
    /// Those of the store's database. A recording `Thorn` has none.
    triggers: Option<&'static dyn Triggers>,
    options: Arc<EventOptions>,
    /// The tables whose triggers a hooked write has found to be current.
    checked_tables: Mutex<HashSet<&'static str>>,
    /// The tables whose changes are passed over for now, and until when.
    passed_over: Mutex<HashMap<String, Instant>>,
    unfinished: Unfinished,
}

impl Capture {
    /// The tables of the captured ones among `models` must have different names.
    pub fn new(
        models: Vec<&'static dyn Resource>,
        triggers: Option<&'static dyn Triggers>,
        options: Arc<EventOptions>,
    ) -> Result<Self> {
        let (models, hooked_models): (Vec<_>, Vec<_>) =
            models.into_iter().partition(|model| model.is_captured());
        let mut names = HashSet::new();
        if let Some(namesake) = models.iter().find(|model| !names.insert(model.name())) {
            let reason = format!(
                "two captured tables are called {}; give one another name in `table!`, with \
                 `#[sql_name]`",
                namesake.name()
            );
            return Err(ThornError::invalid("model", reason).into());
        }
        forgotten::note_registered(&models);
        Ok(Self {
            models,
            hooked_models,
            triggers,
            options,
            checked_tables: Mutex::default(),
            passed_over: Mutex::default(),
            unfinished: Unfinished::default(),
        })
    }

    pub fn models(&self) -> &[&'static dyn Resource] {
        &self.models
    }

    fn triggers(&self) -> Result<&'static dyn Triggers> {
        let reason = "a recording `Thorn` has none, and so no triggers";
        self.triggers.ok_or_else(|| ThornError::invalid("database", reason).into())
    }
}

/// The model's decoder for the database that `session` is connected to.
fn decoder_for(
    session: &mut dyn Session,
    model: &dyn Resource,
) -> Result<&'static dyn ChangeDecoder> {
    let decoder = model.decoders().iter().copied().find(|decoder| decoder.fits(session));
    decoder.ok_or_else(|| unreadable(model))
}

fn unreadable(model: &dyn Resource) -> Error {
    let reason =
        format!("a field of the model of {} has a type that this database lacks", model.name());
    ThornError::invalid("model", reason).into()
}

impl ChangeProcessor for Capture {
    fn has_models(&self) -> bool {
        !(self.models.is_empty() && self.hooked_models.is_empty())
    }

    fn convert<'c>(
        &'c self,
        conn: &'c mut StoreConnection<'_>,
    ) -> LocalBoxFuture<'c, Result<Vec<Conversion>>> {
        Box::pin(self.convert_oldest(conn))
    }

    fn faults<'c>(
        &'c self,
        conn: &'c mut StoreConnection<'_>,
    ) -> LocalBoxFuture<'c, Result<Vec<String>>> {
        Box::pin(self.find_faults(conn))
    }
}
