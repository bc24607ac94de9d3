//! What a shard's leader says of its health.

use std::sync::Arc;

use momonga_base::PeerId;
use momonga_consensus::Configuration;
use serde::{Deserialize, Serialize};

use crate::{change::Placement, service::ServiceRecord};

/// What is known of one virtual peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardReport {
    pub service: Arc<ServiceRecord>,
    pub configuration: Arc<Configuration>,
    pub leader: Option<PeerId>,
    pub wanted: usize,
    pub state: State,
    pub version: Option<u32>,
    pub module: Option<String>,
    /// Where it has been told to be, and whether its members are there.
    pub placement: Option<(Arc<Placement>, bool)>,
    pub warning: Option<String>,
}

impl ShardReport {
    pub fn unavailable(service: Arc<ServiceRecord>, configuration: Arc<Configuration>) -> Self {
        let wanted = service.size().target(configuration.members.len());
        let warning = format!(
            "no majority of its members answers; bring them back, or if they are gone for good, run `momonga recover {}`",
            shell_word(service.name())
        );
        Self {
            service,
            configuration,
            leader: None,
            wanted,
            state: State::Unavailable,
            version: None,
            module: None,
            placement: None,
            warning: Some(warning),
        }
    }
}

/// Quotes a name for a shell, so that advice can be pasted.
fn shell_word(name: &str) -> String {
    let is_plain = name.chars().all(|it| it.is_alphanumeric() || "_-./".contains(it));
    if is_plain { name.to_owned() } else { format!("'{}'", name.replace('\'', r"'\''")) }
}

/// The health of a virtual peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// All the members that it wants are live, and it commits.
    Healthy,
    /// It commits, with fewer live members than it wants, or with members that disagree.
    Degraded,
    /// No leader with a majority answered.
    Unavailable,
}
