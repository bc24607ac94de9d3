//! Starts peers as child processes, and talks to them as any HTTP client would. `trials/deploys` uses this too.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// Only a hang takes this long. No test measures speed.
pub const HANG: Duration = Duration::from_secs(90);

pub fn momonga(arguments: &[&str]) -> Command {
    program(Path::new(crate::PROGRAM), arguments)
}

/// Like [`momonga`], for another build of the command.
pub fn program(path: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(path);
    command.args(arguments).env_clear().env("RUST_LOG", "warn");
    command.env("MOMONGA_LISTEN", "127.0.0.1:0").env("MOMONGA_HTTP", "127.0.0.1:0");
    command
}

/// The command's standard output if it succeeds, else its standard error.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim_end().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

pub fn in_folder(data: &Path, arguments: &[&str]) -> Command {
    let mut command = momonga(arguments);
    command.arg("--data").arg(data);
    command
}

/// Each file of a data folder with its content, but for the address, which every start writes.
pub fn stored_files(data: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = data.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(paths.map(|path| (path.clone(), fs::read(path).unwrap())));
    files.sort();
    files.retain(|(path, _)| !path.ends_with("address"));
    files
}

pub fn wait_for<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    look_every(Duration::from_millis(20), what, look)
}

pub fn look_every<T>(interval: Duration, what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < HANG, "waited in vain for {what}");
        thread::sleep(interval);
    }
}

#[derive(Debug)]
pub struct HttpReply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl HttpReply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    /// The status, `code` and `applied` of an error.
    pub fn problem(&self) -> String {
        assert!(self.head.contains("application/problem+json"), "{self:?}");
        let json = self.json();
        format!("{} {} {}", self.status, json["code"].as_str().unwrap(), json["applied"].as_str().unwrap())
    }
}

/// A request that has been sent.
pub struct SentRequest(TcpStream);

impl SentRequest {
    pub fn stream(&self) -> &TcpStream {
        &self.0
    }

    /// For a reply that is not text, or does not end.
    pub fn into_stream(self) -> TcpStream {
        self.0
    }

    pub fn reply(mut self) -> HttpReply {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        HttpReply { status: head[9..12].parse().unwrap(), head: head.to_owned(), body: body.to_owned() }
    }
}

pub fn send(address: &str, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> SentRequest {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(HANG)).unwrap();
    let mut head =
        format!("{request} HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n", body.as_ref().len());
    if !headers.iter().any(|header| header.starts_with("Host:")) {
        head += &format!("Host: {address}\r\n");
    }
    headers.iter().for_each(|header| head += &format!("{header}\r\n"));
    stream.write_all(&[head.as_bytes(), b"\r\n", body.as_ref()].concat()).unwrap();
    SentRequest(stream)
}

pub struct ChildPeer {
    child: Child,
    pub data: PathBuf,
    pub id: String,
    pub address: String,
    pub http: String,
    pub tracker: Option<SocketAddr>,
}

impl ChildPeer {
    pub fn start(data: &Path, arguments: &[&str]) -> Self {
        let mut command = in_folder(data, &["start"]);
        command.args(arguments);
        Self::spawn(command, data)
    }

    pub fn spawn(mut command: Command, data: &Path) -> Self {
        let mut child =
            command.arg("--stop-with-stdin").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let line = lines.next().expect("the peer failed");
        let has_tracker = command.get_args().any(|argument| argument == "--tracker");
        let tracker = has_tracker.then(|| lines.next().unwrap().split('/').nth(2).unwrap().parse().unwrap());
        let words: Vec<_> = line.split(' ').collect();
        let http = words[7].split_once("://").unwrap().1.to_owned();
        Self {
            child,
            data: data.to_owned(),
            id: words[1].to_owned(),
            address: words[4].to_owned(),
            http,
            tracker,
        }
    }

    pub fn joined(self) -> Self {
        wait_for("a peer to join", || (self.request("GET /v1/health", "").status == 200).then_some(()));
        self
    }

    pub fn ticket(&self) -> String {
        outcome(&mut in_folder(&self.data, &["ticket"])).unwrap()
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// As SIGTERM does: with last snapshots.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success());
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a peer to end", || self.child.try_wait().unwrap())
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn command(&self, arguments: &[&str]) -> Result<String, String> {
        outcome(momonga(arguments).args(["--url", &format!("http://{}", self.http)]))
    }

    pub fn send(&self, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> SentRequest {
        send(&self.http, request, headers, body)
    }

    pub fn request(&self, request: &str, body: impl AsRef<[u8]>) -> HttpReply {
        self.send(request, &[], body).reply()
    }

    /// A call that must succeed, with all the time that it needs.
    pub fn call(&self, path: &str, arguments: &str) -> Value {
        let reply = self.request(&format!("POST /v1/call/{path}?timeout=80s"), arguments);
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.json()
    }

    /// The status of each shard of the service. There are none if this peer cannot tell now.
    pub fn shards(&self, service: &str) -> Vec<Value> {
        let status = self.request(&format!("GET /v1/services/{service}"), "").json();
        status["virtual_peers"].as_array().cloned().unwrap_or_default()
    }

    /// Waits until the service's first shard is healthy and `is_right`, and returns it.
    pub fn healthy(&self, service: &str, is_right: impl Fn(&Value) -> bool) -> Value {
        wait_for(service, || {
            let shard = self.shards(service).into_iter().next()?;
            (shard["state"] == "healthy" && is_right(&shard)).then_some(shard)
        })
    }
}

impl Drop for ChildPeer {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct LoopbackNetwork {
    pub peers: Vec<ChildPeer>,
    pub folder: TempDir,
    arguments: Vec<&'static str>,
}

impl LoopbackNetwork {
    pub fn new(peers: usize, replace_after: &'static str) -> Self {
        Self::with_arguments(peers, &["--replace-after", replace_after])
    }

    pub fn with_arguments(peers: usize, arguments: &[&'static str]) -> Self {
        let folder = TempDir::new().unwrap();
        let data = folder.path().join("0");
        outcome(&mut in_folder(&data, &["init"])).unwrap();
        let founder = ChildPeer::start(&data, arguments).joined();
        let mut network = Self { peers: vec![founder], folder, arguments: arguments.to_vec() };
        (1..peers).for_each(|_| network.add());
        network
    }

    /// With a healthy counter named `visits`.
    pub fn counting(peers: usize, replace_after: &'static str) -> Self {
        let network = Self::new(peers, replace_after);
        network.peers[0].healthy("_directory", |_| true);
        network.peers[0].command(&["deploy", "visits", "--actor", "counter"]).unwrap();
        network.peers[0].healthy("visits", |_| true);
        network
    }

    pub fn add(&mut self) {
        let (data, ticket) =
            (self.folder.path().join(self.peers.len().to_string()), self.peers.last().unwrap().ticket());
        self.peers
            .push(ChildPeer::start(&data, &[&["--join", &ticket], &self.arguments[..]].concat()).joined());
    }

    pub fn leader(&self, service: &str) -> usize {
        let shard = self.peers.last().unwrap().healthy(service, |_| true);
        self.peers.iter().position(|peer| shard["leader"] == peer.id).unwrap()
    }
}

pub fn lacks(shard: &Value, peer: &ChildPeer) -> bool {
    shard["members"].as_array().unwrap().iter().all(|member| *member != peer.id)
}
