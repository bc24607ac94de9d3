//! etcd at its defaults, through its gRPC client. Its reads are linearizable.

use std::time::Duration;

use etcd_client::{Client, KvClient};
use momonga_soak::{
    Failure,
    bench::{BenchStore, NODES, System},
};
use tokio::time::timeout;

use crate::nodes::{Nodes, address, when_ready};

const CLIENT_PORT: u16 = 2379;
const PEER_PORT: u16 = 2380;

pub struct Etcd(Nodes);

pub struct EtcdStore(Vec<KvClient>, Duration);

fn url(node: usize, port: u16) -> String {
    format!("http://{}", address(node, port))
}

impl Etcd {
    pub async fn start() -> Result<Self, Failure> {
        let cluster: Vec<_> = (0..NODES).map(|node| format!("{node}={}", url(node, PEER_PORT))).collect();
        let nodes = Nodes::start("etcd", |node, folder| {
            Ok(vec![
                format!("--name={node}"),
                format!("--data-dir={}", folder.display()),
                format!("--listen-client-urls={}", url(node, CLIENT_PORT)),
                format!("--advertise-client-urls={}", url(node, CLIENT_PORT)),
                format!("--listen-peer-urls={}", url(node, PEER_PORT)),
                format!("--initial-advertise-peer-urls={}", url(node, PEER_PORT)),
                format!("--initial-cluster={}", cluster.join(",")),
            ])
        })?;
        let etcd = Self(nodes);
        for node in 0..NODES {
            when_ready(async || {
                etcd.connect(node, 1, Duration::from_secs(1)).await?.get(0, "any".to_owned()).await
            })
            .await?;
        }
        Ok(etcd)
    }
}

impl System for Etcd {
    const CONNECTIONS: &'static [usize] = &[1, 8];
    type Store = EtcdStore;

    fn name(&self) -> &'static str {
        "etcd"
    }

    async fn leader(&self) -> Result<usize, Failure> {
        for node in 0..NODES {
            let status = Client::connect([url(node, CLIENT_PORT)], None).await?.status().await?;
            if status.header().is_some_and(|header| header.member_id() == status.leader()) {
                return Ok(node);
            }
        }
        Err("etcd has no leader".into())
    }

    fn process_id(&self, node: usize) -> Option<u32> {
        self.0.process_id(node)
    }

    async fn connect(
        &self,
        node: usize,
        connections: usize,
        timeout: Duration,
    ) -> Result<EtcdStore, Failure> {
        let mut clients = Vec::new();
        for _ in 0..connections {
            clients.push(Client::connect([url(node, CLIENT_PORT)], None).await?.kv_client());
        }
        Ok(EtcdStore(clients, timeout))
    }

    async fn shut_down(self) {
        self.0.shut_down().await;
    }
}

impl BenchStore for EtcdStore {
    const COUNTS_WRITES: bool = false;

    async fn put(&self, caller: usize, key: String, value: String) -> Result<u64, Failure> {
        let reply = timeout(self.1, self.0[caller % self.0.len()].clone().put(key, value, None)).await??;
        Ok(reply.header().ok_or("a reply has no header")?.revision().try_into()?)
    }

    async fn get(&self, caller: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        let reply = timeout(self.1, self.0[caller % self.0.len()].clone().get(key, None)).await??;
        reply
            .kvs()
            .first()
            .map(|found| Ok((found.mod_revision().try_into()?, found.value_str()?.to_owned())))
            .transpose()
    }
}
