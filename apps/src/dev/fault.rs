//! What can be done to the network, and the command that asks for it.

use clap::{Args, Subcommand, ValueEnum};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Uri, client::conn::http1, header::HOST};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{net::TcpStream, time::timeout};

use crate::{
    Failure,
    local::STEP_TIMEOUT,
    output::{print, printable},
};

pub(super) const PATH: &str = "/dev/faults";

#[derive(Clone, Subcommand, Serialize, Deserialize)]
#[serde(tag = "fault", rename_all = "snake_case")]
pub(crate) enum FaultCommand {
    /// End peers at once, and keep their folders
    Kill(TargetPeers),
    /// Stop peers without closing their connections
    Freeze(TargetPeers),
    /// Delay all that peers send to other peers, or get from them, by 150 ms
    Slow(TargetPeers),
    /// Cut peers off from the rest; they still reach each other
    Partition(TargetPeers),
    /// Kill peers, delete their folders, and start new peers in their places
    Wipe(TargetPeers),
    /// Start one more peer
    Add,
    /// Restart, thaw and reconnect peers
    Heal {
        /// [default: all]
        #[serde(default)]
        peers: Vec<String>,
    },
    /// Break and mend random peers, one at a time
    Churn { to: Switch },
    /// Keep writing, and check every reply
    Load { to: Switch },
    /// Print the peers, and the calls that were acknowledged, lost and doubled, as JSON
    Show,
}

#[derive(Clone, Args, Serialize, Deserialize)]
pub(crate) struct TargetPeers {
    /// By name, such as A, by id, or as leader:SERVICE
    #[arg(required = true)]
    pub peers: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Switch {
    On,
    Off,
}

pub(crate) async fn send(fault: &FaultCommand, url: &str) -> Result<(), Failure> {
    let url = url.trim();
    let exchange = async {
        let uri: Uri = url.parse()?;
        let host = uri.authority().ok_or("it names no host")?.as_str();
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(TcpStream::connect(host).await?)).await?;
        tokio::spawn(connection);
        let body = Full::new(bytes::Bytes::from(serde_json::to_vec(fault)?));
        let response = sender.send_request(Request::post(PATH).header(HOST, host).body(body)?).await?;
        let body = Limited::new(response.into_body(), 1 << 20).collect().await?.to_bytes();
        Ok::<Value, Failure>(serde_json::from_slice(&body)?)
    };
    let answer = timeout(STEP_TIMEOUT * 3, exchange).await.unwrap_or_else(|late| Err(late.into()));
    let answer = answer.map_err(|cause| {
        format!("`momonga dev` does not answer at {url:?} ({cause}); start it, or set --url")
    })?;
    match (&answer["done"], answer["code"].as_str()) {
        (Value::String(done), _) => print(&printable(done)),
        (Value::Object(_), _) => print(&answer["done"].to_string()),
        (_, Some("bad_request")) => return Err(answer["detail"].as_str().unwrap_or_default().into()),
        _ => return Err(format!("{url:?} is not served by `momonga dev`, and only that takes faults").into()),
    }
    Ok(())
}
