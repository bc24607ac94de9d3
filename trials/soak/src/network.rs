//! The peers: one process and one folder on each host.

use std::{
    env, fs,
    io::{self, Seek, SeekFrom},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use momonga::{Client, ClientOptions, Grant, Peer, State, Ticket, VirtualPeerStatus};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::{Instant, sleep},
};

use crate::{
    Failure,
    hosts::{Hosts, PEER_PORT},
    usage,
};

const HTTP_PORT: u16 = 7480;
pub const TRACKER_PORT: u16 = 6969;
const LONGEST_REPLACEMENT: Duration = Duration::from_secs(900);
const HEALED_WITHIN: Duration = Duration::from_secs(120);

pub struct SoakNetwork {
    pub hosts: Hosts,
    /// For each host: the process and the id of its peer, if that runs.
    peers: Vec<Option<(Child, String)>>,
    /// Another than this one.
    program: Option<PathBuf>,
    replace_after: Option<&'static str>,
    memory_bytes: Option<u64>,
    counts_elections: bool,
    has_trackers: bool,
    /// The hosts take these in turn.
    zones: &'static [&'static str],
    folder: TempDir,
}

impl SoakNetwork {
    /// No peer runs yet.
    pub fn new(hosts: Hosts, count: usize, replace_after: Option<&'static str>) -> Result<Self, Failure> {
        let peers = (0..count).map(|_| None).collect();
        Ok(Self {
            hosts,
            peers,
            program: None,
            replace_after,
            memory_bytes: None,
            counts_elections: false,
            has_trackers: false,
            zones: &[],
            folder: TempDir::with_prefix("momonga-soak-")?,
        })
    }

    pub fn in_zones(self, zones: &'static [&'static str]) -> Self {
        Self { zones, ..self }
    }

    pub fn with_program(self, program: Option<&Path>) -> Self {
        Self { program: program.map(Path::to_owned), ..self }
    }

    pub fn with_memory(self, bytes: u64) -> Self {
        Self { memory_bytes: Some(bytes), ..self }
    }

    pub fn with_trackers(self) -> Self {
        Self { has_trackers: true, ..self }
    }

    pub fn zone(&self, host: usize) -> Option<&'static str> {
        host.checked_rem(self.zones.len()).map(|turn| self.zones[turn])
    }

    /// Has the peers log to a file, with a line for each time that one becomes a leader.
    pub fn counting_elections(self) -> Self {
        Self { counts_elections: true, ..self }
    }

    /// The virtual peer of each election so far, leaving out so many bytes of the log. Also the log's size.
    pub fn elections(&self, after: u64) -> Result<(Vec<String>, u64), Failure> {
        let mut file = fs::File::open(self.folder.path().join("log"))?;
        file.seek(SeekFrom::Start(after))?;
        let text = io::read_to_string(file)?;
        let whole = &text[..text.rfind('\n').map_or(0, |at| at + 1)];
        let lines = whole.lines().filter(|line| line.contains("took the lead"));
        let ids =
            lines.filter_map(|line| line.split(' ').find_map(|word| word.strip_prefix("virtual_peer=")));
        Ok((ids.map(str::to_owned).collect(), after + whole.len() as u64))
    }

    /// Founds the network on the first host, and starts all peers. Returns a client of them all.
    pub async fn found(&mut self) -> Result<Client, Failure> {
        match &self.program {
            None => _ = Peer::init(self.data(0))?,
            Some(program) => {
                let output = Command::new(program).args(["init", "--data"]).arg(self.data(0)).output().await;
                let output = output.map_err(|cause| format!("cannot run {program:?}: {cause}"))?;
                if !output.status.success() {
                    return Err(String::from_utf8_lossy(&output.stderr).into());
                }
            }
        }
        self.start_all().await?;
        let client = self.connect().await?;
        self.all_joined(&client).await?;
        healed(&client).await?;
        Ok(client)
    }

    pub async fn all_joined(&self, client: &Client) -> Result<(), Failure> {
        let deadline = Instant::now() + HEALED_WITHIN;
        while Instant::now() < deadline {
            // The overlay may still be mending.
            let listed = client.peers(None).await.map(|page| page.items).unwrap_or_default();
            if self.peers.iter().flatten().all(|(_, id)| listed.iter().any(|peer| peer.id == *id)) {
                return Ok(());
            }
            sleep(Duration::from_millis(50)).await;
        }
        Err(format!("a peer has not joined in {HEALED_WITHIN:?}").into())
    }

    pub async fn connect(&self) -> Result<Client, Failure> {
        let mut options = ClientOptions::new((0..self.peers.len()).map(|host| self.http_address(host)));
        options.token = Some(Grant::admin().issue(self.data(0))?);
        Ok(Client::connect_with(options).await?)
    }

    pub fn http_address(&self, host: usize) -> String {
        format!("{}:{HTTP_PORT}", self.hosts.address(host))
    }

    pub fn peer_id(&self, host: usize) -> Result<&str, Failure> {
        Ok(&self.peers[host].as_ref().ok_or("the peer does not run")?.1)
    }

    /// Starts one more peer.
    pub async fn add_host(&mut self) -> Result<usize, Failure> {
        let host = self.peers.len();
        self.peers.push(None);
        self.start(host).await.map(|()| host)
    }

    /// The folder that stands in for a host's disk.
    pub fn disk(&self, host: usize) -> PathBuf {
        self.folder.path().join(host.to_string())
    }

    pub fn data(&self, host: usize) -> PathBuf {
        self.disk(host).join("data")
    }

    pub fn process_id(&self, host: usize) -> Option<u32> {
        self.peers[host].as_ref()?.0.id()
    }

    /// The most resident memory that any running peer has had, in bytes.
    pub fn peak_memory(&self) -> Result<u64, Failure> {
        let mut processes = (0..self.peers.len()).filter_map(|host| self.process_id(host));
        processes.try_fold(0, |peak, process| Ok(usage::memory(process, "VmHWM")?.max(peak)))
    }

    pub fn host_of(&self, peer: &str) -> Result<usize, Failure> {
        let host = self.peers.iter().position(|it| it.as_ref().is_some_and(|(_, id)| id == peer));
        Ok(host.ok_or_else(|| format!("{peer} does not run"))?)
    }

    /// Starts those that do not run. Fails if one has ended by itself.
    pub async fn start_all(&mut self) -> Result<(), Failure> {
        for host in 0..self.peers.len() {
            match &mut self.peers[host] {
                None => self.start(host).await?,
                Some((child, _)) => {
                    if let Some(status) = child.try_wait()? {
                        return Err(format!("the peer on host {host} ended by itself, with {status}").into());
                    }
                }
            }
        }
        Ok(())
    }

    async fn start(&mut self, host: usize) -> Result<(), Failure> {
        let mut command =
            self.program.as_ref().map_or_else(|| self.hosts.command(host), |it| Ok(Command::new(it)))?;
        let address = self.hosts.address(host);
        command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path)));

        if let Some(sponsor) = self.peers.iter().position(Option::is_some) {
            command.env("MOMONGA_JOIN", Ticket::of_running_peer(self.data(sponsor))?.to_string());
        }
        command
            .args(["start", "--stop-with-stdin"])
            .envs(self.replace_after.map(|span| ("MOMONGA_REPLACE_AFTER", span)))
            .args(["--listen", &format!("{address}:{PEER_PORT}"), "--http", &self.http_address(host)])
            .envs(self.memory_bytes.map(|bytes| ("MOMONGA_MEMORY", bytes.to_string())))
            .envs(self.zone(host).map(|zone| ("MOMONGA_ZONE", zone)))
            .envs(self.has_trackers.then(|| ("MOMONGA_TRACKER", format!("{address}:{TRACKER_PORT}"))))
            .env("MOMONGA_DATA", self.data(host))
            .env("RUST_LOG", env::var_os("RUST_LOG").unwrap_or_else(|| "error".into()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true);
        if self.counts_elections {
            let log = fs::File::options().create(true).append(true).open(self.folder.path().join("log"))?;
            // Release 0.1.0 logs its elections under the second name.
            let filter = "info,momonga::leadership=debug,momonga::core::host::desk=debug";
            command.env("RUST_LOG", filter).stderr(log);
        }
        let mut child = command.spawn()?;
        let line = BufReader::new(child.stdout.take().ok_or("no output")?).lines().next_line().await?;
        let id = line.as_deref().and_then(|line| line.split(' ').nth(1));
        self.peers[host] =
            Some((child, id.ok_or(format!("the peer on host {host} did not start"))?.to_owned()));
        Ok(())
    }

    pub async fn kill(&mut self, host: usize) -> Result<(), Failure> {
        if let Some((mut child, _)) = self.peers[host].take() {
            child.kill().await?;
        }
        Ok(())
    }

    /// Stops a peer as an operator would, and fails unless it ends in good order.
    pub async fn stop(&mut self, host: usize) -> Result<(), Failure> {
        self.signal(host, Signal::TERM)?;
        let Some((mut child, _)) = self.peers[host].take() else { return Ok(()) };
        // `wait` would close it, which stops the peer too.
        let _input = child.stdin.take();
        match tokio::time::timeout(HEALED_WITHIN, child.wait()).await?? {
            status if status.success() => Ok(()),
            status => Err(format!("the peer on host {host} stopped with {status}").into()),
        }
    }

    pub async fn wipe(&mut self, host: usize) -> Result<(), Failure> {
        self.kill(host).await?;
        Ok(fs::remove_dir_all(self.data(host))?)
    }

    pub fn signal(&self, host: usize, signal: Signal) -> Result<(), Failure> {
        self::signal(self.process_id(host), signal)
    }

    /// Ends every peer, so that the folder can go.
    pub async fn shut_down(&mut self) {
        for host in 0..self.peers.len() {
            _ = self.kill(host).await;
        }
    }
}

pub fn signal(process: Option<u32>, signal: Signal) -> Result<(), Failure> {
    let process = process.and_then(|id| Pid::from_raw(id as i32));
    Ok(process.map_or(Ok(()), |process| kill_process(process, signal))?)
}

/// Waits until a service's first shard is healthy without this peer.
pub async fn replaced(client: &Client, service: &str, peer: &String, poll: Duration) -> Result<(), Failure> {
    let deadline = Instant::now() + LONGEST_REPLACEMENT;
    while Instant::now() < deadline {
        sleep(poll).await;
        let shard = first_shard(client, service).await?;
        if shard.state == State::Healthy && !shard.members.contains(peer) {
            return Ok(());
        }
    }
    Err(format!("{peer} was not replaced in {LONGEST_REPLACEMENT:?}").into())
}

pub async fn first_shard(client: &Client, service: &str) -> Result<VirtualPeerStatus, Failure> {
    Ok(client.status(service).await?.virtual_peers.swap_remove(0))
}

/// Waits until every virtual peer is healthy.
pub async fn healed(client: &Client) -> Result<(), Failure> {
    let examine = async || -> Result<(), Failure> {
        for service in client.services(None).await?.items {
            let status = client.status(&service.name).await?;
            if status.virtual_peers.iter().any(|it| it.state != State::Healthy) {
                return Err(format!("{status:?}").into());
            }
        }
        Ok(())
    };
    let deadline = Instant::now() + HEALED_WITHIN;
    while let Err(flaw) = examine().await {
        if Instant::now() > deadline {
            return Err(format!("not healed in {HEALED_WITHIN:?}: {flaw}").into());
        }
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
