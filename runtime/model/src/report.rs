//! What a shard's leader says of its health.

use std::sync::Arc;

use momonga_base::{Format, PeerId, codec};
use momonga_consensus::Configuration;
use serde::{Deserialize, Serialize};

use crate::{change::Placement, service::ServiceRecord, split::SplitReport};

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
    /// Where it has been told to be, and whether its members are there. From format 2, they also all work.
    pub placement: Option<(Arc<Placement>, bool)>,
    pub warning: Option<String>,
    /// From a leader whose folder is of format 2. It is encoded behind the rest.
    #[serde(skip)]
    pub code: Option<CodeReport>,
    /// It is encoded with the code, and empty without that.
    #[serde(skip)]
    pub splits: SplitReport,
}

/// How a shard stands with the code that runs it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CodeReport {
    /// Of its state.
    pub format: Format,
    /// The members that log and vote, but run nothing.
    pub standby: Vec<PeerId>,
    /// A change of code that has yet to take effect, in words.
    pub switch: Option<String>,
    /// No member can run its log. It takes the earlier program, or `accept-replay`.
    pub is_waiting: bool,
}

impl ShardReport {
    pub fn encode(&self) -> bytes::Bytes {
        let mut bytes = codec::encode(self);
        self.code.iter().for_each(|code| codec::encode_into(&(code, &self.splits), &mut bytes));
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, codec::Error> {
        let (report, trailer): (_, Option<(_, _)>) = codec::decode_with_trailer(bytes)?;
        let (code, splits) = trailer.unzip();
        Ok(Self { code, splits: splits.unwrap_or_default(), ..report })
    }

    pub fn unavailable(
        service: Arc<ServiceRecord>,
        configuration: Arc<Configuration>,
        warning: String,
    ) -> Self {
        let wanted = service.size(None).target(configuration.members.len());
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
            code: None,
            splits: SplitReport::default(),
        }
    }
}

/// Quotes a name for a shell, so that advice can be pasted.
pub fn shell_word(name: &str) -> String {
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
    /// It commits, but lacks a member or is otherwise at risk. Its warning says how.
    Degraded,
    /// No leader with a majority answered, or no member has the code to run it.
    Unavailable,
}
