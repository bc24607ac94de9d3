//! A peer behind a reverse proxy.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command},
};

use tempfile::TempDir;

use crate::{
    harness::{in_folder, momonga, outcome, send, wait_for},
    logged::LoggedPeer,
};

const DEPLOY: (&str, &str) = ("PUT /v1/services/visits", r#"{"actor": "counter"}"#);
const SIGNS: [&str; 4] =
    ["Forwarded: for=192.0.2.1", "X-Forwarded-For: 192.0.2.1", "X-Real-IP: 192.0.2.1", "Via: 1.1 edge"];
const WARNING: &str = "requests come through a proxy";

#[test]
fn without_tokens_a_proxys_requests_may_call_but_not_administer() {
    let peer = LoggedPeer::lone(|_| {});
    for sign in SIGNS {
        let refusal = peer.send(DEPLOY.0, &[sign], DEPLOY.1).reply();
        assert!(
            refusal.problem() == "403 forbidden no" && refusal.body.contains("--trust-proxy"),
            "{refusal:?}"
        );
        assert_eq!(peer.send("POST /v1/call/store/key/get", &[sign], "").reply().status, 200);
        assert_eq!(peer.send("GET /v1/ready", &[sign], "").reply().status, 200);
    }
    let (mut bare, mut reply) = (TcpStream::connect(&peer.http).unwrap(), String::new());
    bare.write_all(b"DELETE /v1/services/store HTTP/1.0\r\nConnection: close\r\n\r\n").unwrap();
    bare.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.0 403"), "{reply}");
    peer.await_log(WARNING);
}

#[test]
fn a_trusted_proxy_may_administer_and_serve_the_dashboard_but_no_foreign_page_may() {
    let peer = LoggedPeer::lone(|command| _ = command.arg("--trust-proxy"));
    let from =
        |origin| peer.send(DEPLOY.0, &["X-Forwarded-Host: example.org", origin], DEPLOY.1).reply().status;
    assert_eq!(["Origin: https://example.com", "Origin: https://example.org"].map(from), [403, 201]);
    assert!(!peer.log().contains(WARNING));
}

struct Nginx {
    process: Child,
    address: String,
    _folder: TempDir,
}

impl Nginx {
    /// `servers` has `listen 8080;`, which gets a free port of loopback.
    fn start(servers: &str) -> Self {
        let (folder, address) =
            (TempDir::new().unwrap(), TcpListener::bind("127.0.0.4:0").unwrap().local_addr().unwrap());
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"))
            .concat();
        let servers = servers.replace("listen 8080;", &format!("listen {address};"));
        let settings = "daemon off; master_process off; pid pid; error_log stderr; events {}";
        fs::write(
            folder.path().join("nginx.conf"),
            format!("{settings} http {{ access_log off; {paths} {servers} }}"),
        )
        .unwrap();
        let program = if Path::new("/usr/sbin/nginx").exists() { "/usr/sbin/nginx" } else { "nginx" };
        let process = Command::new(program)
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .spawn()
            .unwrap();
        let nginx = Self { process, address: address.to_string(), _folder: folder };
        wait_for("nginx", || TcpStream::connect(address).ok());
        nginx
    }

    fn assert_events_come_at_once(&self, prefix: &str, headers: &[&str]) {
        let mut events =
            send(&self.address, &format!("GET {prefix}/v1/topics/news"), headers, "").into_stream();
        let mut await_line =
            |wanted| BufReader::new(&mut events).lines().map(Result::unwrap).any(|it| it == wanted);
        assert!(await_line("data: {}"));
        assert_eq!(
            send(&self.address, &format!("POST {prefix}/v1/topics/news"), headers, "7").reply().status,
            202
        );
        assert!(await_line("data: 7"));
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
#[ignore = "it needs nginx"]
fn behind_a_bare_proxy_pass_events_come_and_each_refusal_names_the_missing_setting() {
    let peer = LoggedPeer::lone(|_| {});
    let nginx =
        Nginx::start(&format!("server {{ listen 8080; location / {{ proxy_pass http://{}; }} }}", peer.http));
    assert_eq!(
        send(&nginx.address, DEPLOY.0, &["Host: example.org"], DEPLOY.1).reply().problem(),
        "403 forbidden no"
    );
    nginx.assert_events_come_at_once("", &[]);
    let refusal = outcome(&mut momonga(&["status", "--url", &nginx.address])).unwrap_err();
    assert!(refusal.contains("proxy_set_header Upgrade"), "{refusal}");
}

#[test]
#[ignore = "it needs nginx"]
fn the_recipes_of_the_manual_work() {
    let manual = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/proxies.md")).unwrap();
    let recipes =
        Vec::from_iter(manual.split("```nginx\n").skip(1).map(|rest| rest.split("```").next().unwrap()));
    assert_eq!(recipes.len(), 2);
    let folder = TempDir::new().unwrap();
    outcome(&mut in_folder(&folder.path().join("data"), &["init"])).unwrap();
    let peer = LoggedPeer::start(folder, |command| _ = command.arg("--require-token"));
    let token = outcome(&mut in_folder(&peer.data, &["token"])).unwrap();
    let headers =
        ["Host: example.org", "Origin: https://example.org", &format!("Authorization: Bearer {token}")];

    for (recipe, prefix) in recipes.into_iter().zip(["", "/momonga"]) {
        // The other peers of a recipe are down, so nginx must pass over them.
        let recipe = recipe.replace("127.0.0.1:7480", &peer.http).replace("127.0.0.1:748", "127.0.0.4:");
        let nginx = Nginx::start(&recipe);
        let ask = |request: &str, headers: &[&str], body: &str| {
            send(&nginx.address, &request.replacen(' ', &format!(" {prefix}"), 1), headers, body).reply()
        };
        assert_eq!(ask(DEPLOY.0, &[], DEPLOY.1).status, 401);
        assert_eq!(
            [ask("GET /v1/ready", &[], "").status, ask("GET /dashboard/main.js", &[], "").status],
            [200, 200]
        );
        assert!(!ask("GET /", &[], "").body.contains(r#"="/"#));
        let url = format!("http://{}{prefix}", nginx.address);
        let command =
            |words: &[&str]| outcome(momonga(words).args(["--url", &url, "--token", &token])).unwrap();
        command(&["deploy", "store", "--actor", "kv", "--replicas", "1"]);

        let put = format!(r#"{{"value": "{prefix}"{}}}"#, " ".repeat(1_040_000));
        assert_eq!(ask("POST /v1/call/store/a%2F..%2Fb%20c/put", &headers, &put).status, 200);
        assert!(command(&["call", "store/a/../b c", "get"]).contains(&format!(r#""value":"{prefix}""#)));
        nginx.assert_events_come_at_once(prefix, &headers);
    }
}
