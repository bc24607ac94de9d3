//! A `kv` service over plain HTTP/1.1, with one request at a time on each connection.
//!
//! The load shares the machine with the peers, so this does no more than their replies call for.

use std::fmt::{self, Write};

use momonga_cli::{actors::Versioned, bench::BenchStore};
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Mutex,
};

use crate::Failure;

pub(crate) struct HttpStore {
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

    /// Writes keys and values in one batch, and returns their versions.
    pub async fn put_all(&self, caller: usize, writes: Vec<(String, String)>) -> Result<Vec<u64>, Failure> {
        #[derive(Deserialize)]
        struct Answer {
            results: Vec<Written>,
        }
        #[derive(Deserialize)]
        struct Written {
            value: u64,
        }
        let (mut body, service) = (r#"{"calls":["#.to_owned(), self.service);
        for (key, value) in writes {
            write!(
                body,
                r#"{{"service":"{service}","key":"{key}","method":"put","arguments":{{"value":"{value}"}}}},"#
            )?;
        }
        body.replace_range(body.len() - 1.., "]}");
        let answer = self.post(caller, self.request(format_args!("batch"), &body)).await?;
        let Answer { results } = serde_json::from_str(&answer).map_err(|_| answer)?;
        Ok(results.into_iter().map(|written| written.value).collect())
    }

    async fn call(&self, caller: usize, key: &str, method: &str, body: &str) -> Result<String, Failure> {
        self.post(caller, self.request(format_args!("call/{}/{key}/{method}", self.service), body)).await
    }

    fn request(&self, route: fmt::Arguments, body: &str) -> String {
        format!(
            "POST /v1/{route} HTTP/1.1\r\nhost: {}\r\ncontent-length: {}\r\n\r\n{body}",
            self.host,
            body.len()
        )
    }

    async fn post(&self, caller: usize, request: String) -> Result<String, Failure> {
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
