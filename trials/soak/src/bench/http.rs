//! A `kv` service over plain HTTP/1.1, with one request at a time on each connection.
//!
//! The load shares the machine with the peers, so this does no more than their replies call for.

use momonga_cli::{actors::Versioned, bench::BenchStore};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Mutex,
};

use crate::Failure;

pub(super) struct HttpStore {
    host: String,
    service: &'static str,
    connections: Vec<Mutex<TcpStream>>,
}

impl HttpStore {
    pub async fn connect(host: String, service: &'static str, count: usize) -> Result<Self, Failure> {
        let mut connections = Vec::new();
        for _ in 0..count {
            let socket = TcpStream::connect(&host).await?;
            socket.set_nodelay(true)?;
            connections.push(Mutex::new(socket));
        }
        Ok(Self { host, service, connections })
    }

    async fn call(&self, caller: usize, key: &str, method: &str, body: &str) -> Result<String, Failure> {
        let (Self { host, service, .. }, length) = (self, body.len());
        let request = format!(
            "POST /v1/call/{service}/{key}/{method} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        let (mut socket, mut bytes) = (self.connections[caller].lock().await, Vec::with_capacity(1024));
        socket.write_all(request.as_bytes()).await?;
        while socket.read_buf(&mut bytes).await? > 0 {
            let Some((head, body)) = str::from_utf8(&bytes)?.split_once("\r\n\r\n") else { continue };
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
            if body.len() >= length.ok_or("a reply has no length")?.parse()? {
                return if head.starts_with("HTTP/1.1 200") { Ok(body.to_owned()) } else { Err(body.into()) };
            }
        }
        Err("the peer closed the connection".into())
    }
}

impl BenchStore for HttpStore {
    const COUNTS_WRITES: bool = true;

    async fn put(&self, caller: usize, key: String, value: String) -> Result<u64, Failure> {
        Ok(self.call(caller, &key, "put", &format!(r#"{{"value":"{value}"}}"#)).await?.parse()?)
    }

    async fn get(&self, caller: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        let found: Option<Versioned> = serde_json::from_str(&self.call(caller, &key, "get", "").await?)?;
        found.map(|found| Ok((found.version, serde_json::from_str(found.value.get())?))).transpose()
    }
}
