//! The tracker's two protocols, byte by byte.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream, UdpSocket},
    time::Duration,
};

use crate::harness::{LoopbackNetwork, in_folder, outcome, wait_for};

const HANG: Option<Duration> = Some(Duration::from_secs(90));
pub const WITH_TRACKER: [&str; 4] = ["--tracker", "127.0.0.1:0", "--replace-after", "1s"];

const HASH: &[u8; 20] = b"\x00\xff\x80 +%&=~.aZ\r\n\xc3\x28?#/\x7f";
/// As libtorrent and Python write it.
const ENCODED_HASHES: [&str; 2] = [
    "%00%ff%80%20%2b%25%26%3d~.aZ%0d%0a%c3(%3f%23%2f%7f",
    "%00%FF%80+%2B%25%26%3D~.aZ%0D%0A%C3%28%3F%23%2F%7F",
];

/// The body, with its bytes escaped.
pub fn get(tracker: SocketAddr, target: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(tracker).unwrap(), Vec::new());
    stream.set_read_timeout(HANG).unwrap();
    stream.write_all(format!("GET {target} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    reply.escape_ascii().to_string().split_once(r"\r\n\r\n").unwrap().1.to_owned()
}

fn announce(tracker: SocketAddr, port: u16, rest: &str) -> String {
    let hash = ENCODED_HASHES[usize::from(port % 2)];
    get(tracker, &format!("/announce?info_hash={hash}&peer_id={port:020}&port={port}&{rest}"))
}

struct Udp(UdpSocket);

impl Udp {
    fn new(from: &str, tracker: SocketAddr) -> Self {
        let socket = UdpSocket::bind(from).unwrap();
        socket.connect(tracker).unwrap();
        socket.set_read_timeout(HANG).unwrap();
        Self(socket)
    }

    /// The reply's action, and what follows its transaction id.
    fn ask(&self, connection: &[u8], action: u8, body: &[u8]) -> (u8, Vec<u8>) {
        let mut reply = [0; 4096];
        self.0.send(&[connection, &[0, 0, 0, action], b"tran", body].concat()).unwrap();
        let length = self.0.recv(&mut reply).unwrap();
        assert_eq!(&reply[4..8], b"tran");
        (reply[3], reply[8..length].to_vec())
    }

    fn connect(&self) -> Vec<u8> {
        self.ask(&0x417_2710_1980_u64.to_be_bytes(), 0, &[]).1
    }
}

fn announcement(port: u16, event: u8, wanted: i32) -> Vec<u8> {
    let left = [[0; 8], [1; 8], [0; 8]].concat();
    [HASH, &[7; 20], &left[..], &[0, 0, 0, event], &[9; 8], &wanted.to_be_bytes(), &port.to_be_bytes()]
        .concat()
}

fn numbers(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

#[test]
fn all_trackers_serve_the_same_swarms_over_both_protocols() {
    let network = LoopbackNetwork::with_arguments(3, &WITH_TRACKER);
    let [a, b, c] = [0, 1, 2].map(|peer| network.peers[peer].tracker.unwrap());
    assert_eq!(network.peers[0].request("GET /v1/services/_tracker", "").status, 404);
    let head = |seeders, completed, leechers| {
        format!("d8:completei{seeders}e10:downloadedi{completed}e10:incompletei{leechers}e")
    };
    assert_eq!(announce(a, 0x4141, "left=0&ip=192.0.2.1"), head(1, 0, 0) + "8:intervali120e5:peers0:e");
    assert_eq!(announce(b, 0x4242, "left=5"), head(1, 0, 1) + r"8:intervali120e5:peers6:\x7f\x00\x00\x01AAe");
    for _ in 0..2 {
        let listed =
            "8:intervali120e5:peersld2:ip9:127.0.0.17:peer id20:000000000000000167054:porti16705eeee";
        assert_eq!(announce(c, 0x4242, "left=0&event=completed&compact=0"), head(2, 1, 0) + listed);
    }
    assert_eq!(announce(a, 0x4141, "left=0&event=stopped"), head(1, 1, 0) + "8:intervali120e5:peers0:e");

    let (udp, other) = (Udp::new("127.0.0.2:0", a), Udp::new("127.0.0.2:0", b));
    let connection = udp.connect();
    // Extensions may follow.
    let listing = other.ask(&connection, 1, &[&announcement(1, 2, -1)[..], b"\x02\x09/announce"].concat());
    assert_eq!(listing, (1, [&numbers(&[120, 1, 1])[..], b"\x7f\0\0\x01BB"].concat()));
    assert_eq!(udp.ask(&connection, 2, &[[0; 20], *HASH].concat()), (2, numbers(&[0, 0, 0, 1, 1, 1])));
    let unknown = "z".repeat(20);
    assert_eq!(
        get(c, &format!("/scrape?info_hash={unknown}&info_hash={}", ENCODED_HASHES[0])),
        format!("d5:filesd20:{}{}e20:{unknown}{}eee", HASH.escape_ascii(), head(1, 1, 1), head(0, 0, 0)),
    );

    (2..300).for_each(|port| assert_eq!(udp.ask(&connection, 1, &announcement(port, 0, 0)).1.len(), 12));
    for (wanted, listed) in [(-1, 50), (3, 3), (i32::MAX, 200)] {
        assert_eq!(udp.ask(&connection, 1, &announcement(1, 0, wanted)).1.len(), 12 + 6 * listed);
    }
    assert!(announce(a, 1, "numwant=999999").contains("5:peers1200:"));

    // Whatever differs from a client's last announcement is there at once, for all trackers.
    for (event, leechers) in [(0, 300), (0, 300), (3, 299), (0, 300), (3, 299)] {
        udp.ask(&connection, 1, &announcement(2, event, -1));
        assert_eq!(other.ask(&connection, 2, HASH).1, numbers(&[1, 1, leechers]));
    }

    let peer = &network.peers[0];
    assert_eq!(peer.request("POST /v1/call/_tracker/census/census", "").problem(), "400 bad_request no");
    assert!(peer.command(&["call", "_tracker/census", "census"]).unwrap_err().contains("reserved"));
    let file = network.folder.path().join("backup");
    assert!(
        peer.command(&["backup", "_tracker", "--file", file.to_str().unwrap()])
            .unwrap_err()
            .contains("reserved")
    );
    assert!(peer.command(&["fork", "_tracker", "_copy"]).unwrap_err().contains("reserved"));
    assert!(peer.command(&["deploy", "mine", "--actor", "_swarm"]).unwrap_err().contains("no actor kind"));
    peer.command(&["remove", "_tracker"]).unwrap();
    wait_for("a new start", || announce(b, 1, "left=0").starts_with(&head(1, 0, 0)).then_some(()));
}

#[test]
fn bad_requests_get_the_protocols_failures_and_a_silent_client_expires() {
    let network =
        LoopbackNetwork::with_arguments(1, &["--tracker", " 127.0.0.1:0\n", "--tracker-interval", "2s"]);
    let tracker = network.peers[0].tracker.unwrap();
    let (hash, id) = (format!("info_hash={}", ENCODED_HASHES[0]), format!("peer_id={:020}", 1));
    let many = String::from_iter((0..75).map(|number| format!("info_hash={number:020}&")));
    for (target, cause) in [
        ("/".to_owned(), "serves GET /announce"),
        ("/announce".to_owned(), "info_hash"),
        (format!("/announce?{hash}%&{id}&port=1"), "info_hash"),
        (format!("/announce?{hash}&port=1"), "peer_id"),
        (format!("/announce?{hash}&{id}&port=0"), "port"),
        (format!("/announce?{hash}&{id}&port=65536"), "port"),
        (format!("/announce?{hash}&{id}&port=1&left=%ff"), "left"),
        ("/scrape".to_owned(), "1 to 74"),
        (format!("/scrape?{many}"), "1 to 74"),
    ] {
        let reply = get(tracker, &target);
        assert!(reply.starts_with("d14:failure reason") && reply.contains(cause), "{target}: {reply}");
    }

    let (udp, stranger) = (Udp::new("127.0.0.1:0", tracker), Udp::new("127.0.0.2:0", tracker));
    let connection = udp.connect();
    assert_eq!(stranger.ask(&connection, 1, &announcement(1, 0, 0)), (3, b"bad connection id".into()));
    assert_eq!(stranger.ask(&connection, 2, &[]), (3, b"bad conn".into()));
    // None of these is answered, or the next reply would not be the connection id.
    for packet in [&[][..], &[0; 15], &[0; 16], &[3; 2000]] {
        stranger.0.send(packet).unwrap();
    }
    assert_eq!(stranger.connect().len(), 8);
    let whole = announcement(1, 0, 0);
    (0..whole.len()).for_each(|length| assert_eq!(udp.ask(&connection, 1, &whole[..length]).0, 3));
    assert_eq!([udp.ask(&connection, 1, &announcement(0, 0, 0)).0, udp.ask(&connection, 9, &[]).0], [3, 3]);

    assert_eq!(udp.ask(&connection, 1, &whole), (1, numbers(&[2, 1, 0])));
    // Those who repeat themselves stay, though they are answered before their swarm is told.
    wait_for("the first to expire", || {
        let connection = udp.connect();
        (2..62).for_each(|port| assert_eq!(udp.ask(&connection, 1, &announcement(port, 0, 0)).0, 1));
        (udp.ask(&connection, 2, HASH).1 == numbers(&[0, 0, 60])).then_some(())
    });
    wait_for("the expiry", || (udp.ask(&udp.connect(), 2, HASH).1 == [0; 12]).then_some(()));

    let taken = outcome(&mut in_folder(network.folder.path(), &["start", "--tracker", &tracker.to_string()]));
    assert!(taken.unwrap_err().contains("--tracker"));
}
