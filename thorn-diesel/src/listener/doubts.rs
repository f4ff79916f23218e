//! Warnings about a listener that asks for something which it can never hear of.

use thorn_core::internal::nearest;

use super::{Listener, Phase};
use crate::model::listed_models;
use crate::write::Action;

impl Listener {
    /// `label` tells the reader of the log which listener is meant.
    pub(crate) fn warn_of_doubts(&self, label: &str) {
        for doubt in self.resource_doubts().into_iter().chain(self.action_doubts()) {
            tracing::warn!("{label} {doubt}");
        }
    }

    fn resource_doubts(&self) -> Vec<String> {
        let Some(resources) = &self.selector.resources else { return Vec::new() };
        if resources.is_empty() {
            return vec!["takes no resource, so it is never called; name at least one".to_owned()];
        }
        let known: Vec<_> = listed_models().map(|model| model.name).collect();
        // A program with no model, such as the `thorn` command, reads the application's settings too.
        let unknown =
            resources.iter().filter(|name| !known.is_empty() && !known.contains(&name.as_str()));
        let doubt = |name: &String| {
            let fix = match nearest(name, known.iter().copied()) {
                Some(table) => format!("did you mean {table:?}?"),
                None => "name the table of a `#[webhook_model]`".to_owned(),
            };
            format!("takes the resource {name:?}, but no model has a table of that name; {fix}")
        };
        unknown.map(doubt).collect()
    }

    fn action_doubts(&self) -> Vec<String> {
        let Some(actions) = &self.selector.actions else { return Vec::new() };
        if actions.is_empty() {
            return vec!["takes no action, so it is never called; name at least one".to_owned()];
        }
        let doubt = |action: &Action| {
            let is_write = matches!(action, Action::Create | Action::Update | Action::Delete);
            let fix = match (self.selector.phase == Phase::Read, action) {
                (true, Action::Read) => return None,
                (false, _) if is_write => return None,
                (true, _) if is_write => {
                    "use `ResourceChanged` or `AfterResourceChanged` for writes"
                }
                (false, Action::Read) => "remove it, and use a `ResourceRead` listener for reads",
                _ => "listen to the creates and deletes of the join model",
            };
            Some(format!("takes the action `{action}`, but never hears of one; {fix}"))
        };
        actions.iter().filter_map(doubt).collect()
    }
}
