//! A JetStream stream of three replicas with `sync_interval: always`, and a subject for each key.
//!
//! It keeps every message, which spares it the work of a bucket that drops old values. Its leader
//! answers reads without asking a majority, so they serve only for the check.

use std::{fs, time::Duration};

use async_nats::jetstream::{
    self, Context,
    stream::{Config, LastRawMessageErrorKind, Stream},
};
use momonga_soak::{
    Failure,
    bench::{BenchStore, NODES, System},
};
use tokio::time::timeout;

use crate::nodes::{Nodes, address, when_ready};

const CLIENT_PORT: u16 = 4222;
const ROUTE_PORT: u16 = 6222;
const STREAM: &str = "store";

pub struct JetStream(Nodes);

pub struct JetStreamStore {
    context: Context,
    stream: Stream<()>,
    timeout: Duration,
}

async fn context(node: usize) -> Result<Context, Failure> {
    Ok(jetstream::new(async_nats::connect(address(node, CLIENT_PORT)).await?))
}

impl JetStream {
    pub async fn start() -> Result<Self, Failure> {
        let routes: Vec<_> = (0..NODES).map(|node| format!("nats://{}", address(node, ROUTE_PORT))).collect();
        let nodes = Nodes::start("nats-server", |node, folder| {
            let (clients, cluster, file) =
                (address(node, CLIENT_PORT), address(node, ROUTE_PORT), folder.join("nats.conf"));
            let settings = [
                format!("server_name: \"{node}\""),
                format!("listen: {clients:?}"),
                format!("jetstream {{ store_dir: {folder:?}, sync_interval: always }}"),
                format!("cluster {{ name: bench, listen: {cluster:?}, routes: {routes:?} }}"),
            ];
            fs::write(&file, settings.join("\n"))?;
            Ok(vec![format!("--config={}", file.display())])
        })?;
        let config = Config {
            name: STREAM.to_owned(),
            subjects: vec![format!("{STREAM}.*")],
            num_replicas: NODES,
            ..Config::default()
        };
        when_ready(async || Ok(context(0).await?.create_stream(config.clone()).await?)).await?;
        Ok(Self(nodes))
    }
}

impl System for JetStream {
    const READS_ARE_LINEARIZABLE: bool = false;
    type Store = JetStreamStore;

    fn name(&self) -> &'static str {
        "JetStream"
    }

    async fn leader(&self) -> Result<usize, Failure> {
        when_ready(async || {
            let stream = context(0).await?.get_stream(STREAM).await?;
            let cluster = stream.cached_info().cluster.as_ref();
            let whole = cluster
                .filter(|it| it.replicas.iter().filter(|replica| replica.current).count() == NODES - 1);
            Ok(whole.and_then(|it| it.leader.as_ref()).ok_or("the stream is not whole")?.parse()?)
        })
        .await
    }

    fn process_id(&self, node: usize) -> Option<u32> {
        self.0.process_id(node)
    }

    async fn connect(&self, node: usize, _: usize, timeout: Duration) -> Result<JetStreamStore, Failure> {
        let context = context(node).await?;
        Ok(JetStreamStore { stream: context.get_stream_no_info(STREAM).await?, context, timeout })
    }

    async fn shut_down(self) {
        self.0.shut_down().await;
    }
}

impl BenchStore for JetStreamStore {
    const COUNTS_WRITES: bool = false;

    async fn put(&self, _: usize, key: String, value: String) -> Result<u64, Failure> {
        let publish = async { self.context.publish(format!("{STREAM}.{key}"), value.into()).await?.await };
        Ok(timeout(self.timeout, publish).await??.sequence)
    }

    async fn get(&self, _: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        match timeout(self.timeout, self.stream.get_last_raw_message_by_subject(&format!("{STREAM}.{key}")))
            .await?
        {
            Ok(found) => Ok(Some((found.sequence, String::from_utf8(found.payload.into())?))),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
