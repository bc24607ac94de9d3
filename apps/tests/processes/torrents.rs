//! Real BitTorrent clients, which know nothing of Momonga. They need Debian's `aria2` and `python3-libtorrent`.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::{SocketAddr, TcpListener, UdpSocket},
    path::Path,
    process::{Child, Command, Stdio},
};

use serde_json::Value;

use crate::{
    harness::{LoopbackNetwork, wait_for},
    tracker::{WITH_TRACKER, get},
};

struct TorrentClient(Child);

impl Drop for TorrentClient {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn libtorrent(arguments: &[&str], folder: &Path) -> TorrentClient {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-c", include_str!("torrents.py")]).args(arguments).current_dir(folder);
    TorrentClient(command.stdout(Stdio::piped()).spawn().unwrap())
}

/// It speaks to UDP trackers only from its DHT's socket. The torrent is private, so the DHT itself is not used.
fn aria2(tracker: &str, folder: &Path) -> TorrentClient {
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let fixed = "--no-conf --quiet --interface=127.0.0.1 --disable-ipv6 --bt-enable-lpd=false --enable-peer-exchange=false \
        --dht-file-path=dht --check-integrity --seed-ratio=0.0 ../file.torrent";
    let mut command = Command::new("aria2c");
    command.args(fixed.split_whitespace()).args([
        format!("--bt-tracker={tracker}"),
        format!("--enable-dht={}", tracker.starts_with("udp")),
        format!("--listen-port={tcp}"),
        format!("--dht-listen-port={udp}"),
    ]);
    TorrentClient(command.current_dir(folder).spawn().unwrap())
}

/// The peers that hold any shard, once all are healthy and every member runs.
fn holders(network: &LoopbackNetwork, service: &str) -> Vec<usize> {
    let index = |member: &Value| network.peers.iter().position(|peer| *member == peer.id);
    wait_for(service, || {
        let status = network.peers.last()?.request(&format!("GET /v1/services/{service}"), "").json();
        let shards =
            status["virtual_peers"].as_array().filter(|all| all.iter().all(|it| it["state"] == "healthy"))?;
        shards.iter().flat_map(|shard| shard["members"].as_array().unwrap()).map(index).collect()
    })
}

fn transfer(scheme: &str, is_seeded_by_aria2: bool) {
    // The seeder announces once, to a tracker that is then killed.
    let mut network =
        LoopbackNetwork::with_arguments(3, &[&WITH_TRACKER[..], &["--tracker-interval", "1h"]].concat());
    let folders = ["seeder", "leecher"].map(|name| network.folder.path().join(name));
    folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
    let content = Vec::from_iter((0..300_000_u32).flat_map(|it| it.wrapping_mul(0x9e37_79b1).to_le_bytes()));
    fs::write(folders[0].join("file"), &content).unwrap();
    let mut maker = libtorrent(&[], &folders[0]);
    let hash = BufReader::new(maker.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let start = |is_aria2, tracker: SocketAddr, folder| match format!("{scheme}://{tracker}/announce") {
        url if is_aria2 => aria2(&url, folder),
        url => libtorrent(&[&url], folder),
    };

    holders(&network, "_directory");
    let first = network.peers[0].tracker.unwrap();
    let _seeder = start(is_seeded_by_aria2, first, &folders[0]);
    wait_for("the seeder", || {
        get(first, &format!("/scrape?info_hash={hash}")).contains("8:completei1e").then_some(())
    });
    for founder in 0..3 {
        network.add();
        ["_directory", "_tracker"].iter().for_each(|service| _ = holders(&network, service));
        network.peers[founder].kill();
        for service in ["_directory", "_tracker"] {
            wait_for("a replacement", || {
                holders(&network, service).iter().all(|it| *it > founder).then_some(())
            });
        }
    }
    let _leecher = start(!is_seeded_by_aria2, network.peers[5].tracker.unwrap(), &folders[1]);
    wait_for("the file", || fs::read(folders[1].join("file")).ok().filter(|file| *file == content));
}

#[test]
#[ignore = "needs aria2 and libtorrent"]
fn real_clients_meet_over_http_after_all_that_held_their_swarm_were_replaced() {
    transfer("http", true);
}

#[test]
#[ignore = "needs aria2 and libtorrent"]
fn real_clients_meet_over_udp_after_all_that_held_their_swarm_were_replaced() {
    transfer("udp", false);
}
