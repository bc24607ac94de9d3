//! Moves this peer's folder to a later format.
//!
//! The operator's `upgrade` does so on one peer, and any peer that hears from an upgraded one follows. From then on it
//! has no links with older programs. So whatever a later format adds can be sent and logged without asking who is
//! ready for it, and an upgrade that has begun finishes by itself.

use std::sync::Arc;

use momonga_base::Format;
use momonga_model::program::Program;

use super::Node;
use crate::event::NodeAction;

impl Node {
    pub fn program(&self) -> &Arc<Program> {
        &self.state.network.program
    }

    /// Nothing waits for the disk: each frame that has content of the new format says so itself.
    pub(super) fn upgrade_folder(&mut self, format: Format) {
        let own = self.program();
        if format <= own.folder || format > own.speaks {
            return;
        }
        tracing::info!(%format, "upgraded this peer's folder; older programs can no longer run it");
        let program = Arc::new(Program { folder: format, ..Program::clone(own) });
        self.state.network.program = program.clone();
        self.state.network.break_links(NodeAction::Upgraded(program));
        self.with_replicas(|it, env| it.handle_upgraded(env));
    }
}
