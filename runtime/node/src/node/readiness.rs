//! Whether this peer can serve calls, as a load balancer asks it.

use momonga_model::{Error, ErrorCode, error::ErrorExt};

use super::Node;

impl Node {
    pub(super) fn readiness(&self) -> Result<(), Error> {
        if !self.joining.has_joined() {
            return Err(Error::new(ErrorCode::NotReady, "this peer has not found its network yet"));
        }
        Ok(())
    }
}
