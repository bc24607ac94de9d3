//! Refuses what needs a later format than this peer's folder has.

use momonga_base::Format;
use momonga_model::{Error, ErrorCode, error::ErrorExt, protocol::AdminRequest};

/// Until the upgrade, a request of a later format could reach a program that closes its link on it.
pub fn check_format(request: &AdminRequest, folder: Format) -> Result<(), Error> {
    let lack = match request {
        _ if request.format() <= folder => return Ok(()),
        AdminRequest::Upgrade => return Ok(()),
        AdminRequest::AcceptReplay(_) => "no shard waits for its code",
        AdminRequest::ResetTime(_) => "time never goes back",
        AdminRequest::AddIndex { .. } | AdminRequest::DropIndex { .. } | AdminRequest::Indexes(_) => {
            "there are no indexes"
        }
        AdminRequest::Inspect { .. } | AdminRequest::SetState { .. } => "no actor can be inspected",
        AdminRequest::Failures(_) => "failures are only logged",
        _ => "no service is ordered, split or scaled",
    };
    Err(upgrade_needed(folder, lack))
}

pub fn upgrade_needed(folder: Format, lack: &str) -> Error {
    let detail = format!("this network is in format {folder}, where {lack}; run `momonga upgrade` first");
    Error::new(ErrorCode::UpgradeNeeded, detail)
}
