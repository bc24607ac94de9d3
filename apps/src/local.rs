//! The peers of `demo` and `dev`: child processes of this program, in a temporary folder.

use std::{env, fs, net::SocketAddr, path::PathBuf, process::Stdio, time::Duration};

use momonga::{Client, Peer, State, Ticket};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
    time::{sleep, timeout},
};

use crate::{DIRECTORY, Failure};

/// The longest that one step, such as a peer's start, may take. Most take a second or two.
pub(super) const STEP_TIMEOUT: Duration = Duration::from_secs(20);
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The actor that the load calls. The program may lack the built-in counter, or have another of that name.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct LoadCounter {
    total: i64,
}

#[momonga::actor]
impl LoadCounter {
    pub fn add(&mut self, amount: i64) -> i64 {
        self.total = self.total.saturating_add(amount);
        self.total
    }

    pub fn get(&self) -> i64 {
        self.total
    }
}

pub(super) struct LocalOptions {
    /// Part of the temporary folder's name.
    pub purpose: &'static str,
    pub replace_after: &'static str,
    /// The peers are given these zones in turn.
    pub zones: &'static [&'static str],
    pub relay: Option<SocketAddr>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ProcessState {
    #[default]
    Running,
    Frozen,
    Killed,
    Wiped,
}

/// Gives a client of the running peers, which is replaced whenever a peer starts.
#[derive(Clone)]
pub(super) struct LatestClient(watch::Receiver<Option<Client>>);

impl LatestClient {
    pub fn get(&self) -> Result<Client, Failure> {
        Ok(self.0.borrow().clone().ok_or("no peer is running")?)
    }
}

pub(super) struct LocalNetwork {
    peers: Vec<PeerProcess>,
    /// A client of the peers that ran when the last one was started. It is not told which have died since.
    shared_client: watch::Sender<Option<Client>>,
    options: LocalOptions,
    folder: TempDir,
}

struct PeerProcess {
    child: Child,
    id: String,
    address: String,
    url: String,
    condition: ProcessState,
}

pub(super) fn name(peer: usize) -> char {
    char::from(b'A' + peer as u8)
}

impl LocalNetwork {
    pub fn new(options: LocalOptions) -> Result<Self, Failure> {
        let folder = TempDir::with_prefix(format!("momonga-{}-", options.purpose)).map_err(|cause| {
            format!("cannot make a temporary folder: {cause}; set TMPDIR to a writable one")
        })?;
        Ok(Self { peers: Vec::new(), shared_client: watch::Sender::new(None), options, folder })
    }

    pub fn latest_client(&self) -> LatestClient {
        LatestClient(self.shared_client.subscribe())
    }

    pub fn conditions(&self) -> impl Iterator<Item = ProcessState> {
        self.peers.iter().map(|peer| peer.condition)
    }

    pub fn running(&self) -> impl Iterator<Item = usize> {
        self.conditions()
            .enumerate()
            .filter(|(_, condition)| *condition == ProcessState::Running)
            .map(|(peer, _)| peer)
    }

    pub fn zone(&self, peer: usize) -> Option<&'static str> {
        self.options.zones.iter().copied().cycle().nth(peer)
    }

    pub fn id(&self, peer: usize) -> &str {
        &self.peers[peer].id
    }

    /// The peer's id, its address for other peers, and its URL.
    pub fn id_and_addresses(&self, peer: usize) -> [&str; 3] {
        let PeerProcess { id, address, url, .. } = &self.peers[peer];
        [id, address, url]
    }

    pub fn find(&self, id: &str) -> Option<usize> {
        self.peers.iter().position(|peer| peer.id == id)
    }

    pub async fn add(&mut self) -> Result<usize, Failure> {
        let peer = self.peers.len();
        if peer == 0 {
            Peer::init(self.data(peer))?;
        }
        self.restart(peer).await?;
        Ok(peer)
    }

    /// Starts a peer, and waits until it has joined.
    pub async fn restart(&mut self, peer: usize) -> Result<(), Failure> {
        self.start(peer, self.running().last()).await?;
        let join = async {
            let client = Client::connect([&self.peers[peer].url]).await?;
            while client.status(DIRECTORY).await?.virtual_peers[0].state == State::Unavailable {
                sleep(POLL_INTERVAL).await;
            }
            Ok(())
        };
        timeout(STEP_TIMEOUT, join)
            .await
            .map_err(|_| format!("a peer did not join within {STEP_TIMEOUT:?}"))?
    }

    /// Starts a peer's process on free ports. It joins through the peer `sponsor`.
    pub async fn start(&mut self, peer: usize, sponsor: Option<usize>) -> Result<(), Failure> {
        let mut command = Command::new(env::current_exe()?);
        // The user's own settings are meant for their own peers.
        for (variable, _) in
            env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MOMONGA_"))
        {
            command.env_remove(variable);
        }
        if let Some(sponsor) = sponsor {
            command.env("MOMONGA_JOIN", Ticket::of_running_peer(self.data(sponsor))?.to_string());
            command.env("MOMONGA_CONTACT", &self.peers[sponsor].address);
        }
        let LocalOptions { replace_after, relay, .. } = self.options;
        command
            .args(["start", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--stop-with-stdin"])
            .args(["--with-load-counter", "--replace-after", replace_after])
            .args(relay.map(|relay| format!("--relay={relay}")))
            .args(self.zone(peer).map(|zone| format!("--zone={zone}")))
            .env("MOMONGA_DATA", self.data(peer))
            .env("RUST_LOG", env::var_os("RUST_LOG").unwrap_or_else(|| "error".into()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Ctrl-C then reaches only this program, which ends its peers in good order.
            .process_group(0)
            .kill_on_drop(true);
        let mut child = command.spawn()?;
        let stdout = child.stdout.take().ok_or("a peer has no standard output")?;
        let place = peer..self.peers.len().min(peer + 1);
        let (id, address, url) = Default::default();
        self.peers.splice(place, [PeerProcess { child, id, address, url, condition: ProcessState::Killed }]);

        let line =
            timeout(STEP_TIMEOUT, BufReader::new(stdout).lines().next_line()).await??.unwrap_or_default();
        let ["peer", id, _, _, address, .., url] = line.split(' ').collect::<Vec<_>>()[..] else {
            return Err("a peer failed to start, for the reason above".into());
        };
        let process = &mut self.peers[peer];
        [process.id, process.address, process.url] = [id, address, url].map(str::to_owned);
        process.condition = ProcessState::Running;
        let urls: Vec<_> = self.running().map(|peer| &self.peers[peer].url).collect();
        self.shared_client.send_replace(Some(Client::connect(urls).await?));
        Ok(())
    }

    pub async fn kill(&mut self, peer: usize) -> Result<(), Failure> {
        self.peers[peer].condition = ProcessState::Killed;
        Ok(self.peers[peer].child.kill().await?)
    }

    pub async fn wipe(&mut self, peer: usize) -> Result<(), Failure> {
        // This fails if it is dead already.
        _ = self.kill(peer).await;
        self.peers[peer].condition = ProcessState::Wiped;
        Ok(fs::remove_dir_all(self.data(peer))?)
    }

    pub fn freeze(&mut self, peer: usize) -> Result<(), Failure> {
        self.signal(peer, Signal::STOP, ProcessState::Frozen)
    }

    pub fn thaw(&mut self, peer: usize) -> Result<(), Failure> {
        self.signal(peer, Signal::CONT, ProcessState::Running)
    }

    /// Returns whether any peer has ended by itself.
    pub fn notice_exits(&mut self) -> bool {
        let running = self.peers.iter_mut().filter(|peer| peer.condition == ProcessState::Running);
        let ended = running
            .filter_map(|peer| peer.child.try_wait().ok()?.map(|_| peer.condition = ProcessState::Killed));
        ended.count() > 0
    }

    /// Ends every peer, and only then removes the folder.
    pub async fn shut_down(&mut self) {
        for peer in &mut self.peers {
            // This fails for those that are dead already.
            _ = peer.child.kill().await;
        }
        _ = fs::remove_dir_all(&self.folder);
    }

    fn signal(&mut self, peer: usize, signal: Signal, condition: ProcessState) -> Result<(), Failure> {
        let pid = self.peers[peer].child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        self.peers[peer].condition = condition;
        Ok(kill_process(pid.ok_or("a peer has ended by itself")?, signal)?)
    }

    fn data(&self, peer: usize) -> PathBuf {
        self.folder.path().join(name(peer).to_string())
    }
}
