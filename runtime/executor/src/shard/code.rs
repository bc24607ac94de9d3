//! The code that a shard's actors run at one position in its log.

use std::sync::{Arc, LazyLock};

use momonga_base::Format;
use momonga_model::{code::Code, kinds::Kind};

use crate::{installed::Installed, output::Halt, shard::Shard};

/// Keeps the code alive without borrowing the shard, which a turn changes.
pub(super) enum CodeHandle {
    Native(Arc<Kind>, u32),
    Sandboxed(Option<Arc<Installed>>, Format),
}

impl CodeHandle {
    pub fn code(&self) -> Result<&Code, Halt> {
        static VACANT: LazyLock<Code> = LazyLock::new(Code::vacant);
        match self {
            Self::Native(kind, version) => kind.code(*version).ok_or(Halt::Version(*version)),
            Self::Sandboxed(installed, format) => {
                Ok(installed.as_ref().map_or(&VACANT, |it| it.module.code(*format)))
            }
        }
    }
}

impl Shard {
    pub(super) fn code_handle(&self) -> CodeHandle {
        if self.identity.service.deployment.wasm {
            CodeHandle::Sandboxed(self.installed.clone(), self.identity.format)
        } else {
            CodeHandle::Native(self.kind.clone(), self.header.version)
        }
    }
}
