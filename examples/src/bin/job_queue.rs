//! A queue whose jobs call a webhook after a delay. The receiver here fails its first request.

use std::{collections::BTreeMap, error::Error, time::Duration};

use momonga::{Attempt, Context, Effect, EffectError, Kinds, Later, Outcome, Peer, PeerOptions, Worker};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

#[derive(Default, Serialize, Deserialize)]
struct JobQueue {
    jobs: BTreeMap<String, QueuedJob>,
}

#[derive(Default, Serialize, Deserialize)]
struct QueuedJob {
    delivered: Option<bool>,
    waiting: Vec<Later<bool>>,
}

#[momonga::actor]
impl JobQueue {
    /// Returns the job's id.
    pub fn submit(&mut self, context: &mut Context<Self>, text: String, delay_ms: u64) -> String {
        let id = context.new_id();
        context.after(&id, Duration::from_millis(delay_ms), context.me().start(&id, text));
        self.jobs.insert(id.clone(), QueuedJob::default());
        id
    }

    /// Answers, once the job has ended, whether it was delivered.
    pub fn wait(&mut self, context: &mut Context<Self>, id: String) -> Later<bool> {
        let reply = context.later();
        match self.jobs.get_mut(&id) {
            Some(QueuedJob { delivered: None, waiting }) => waiting.push(reply),
            job => context.reply(reply, Ok(job.is_some_and(|job| job.delivered == Some(true)))),
        }
        reply
    }

    #[internal]
    fn start(&mut self, context: &mut Context<Self>, id: String, text: String) {
        context.perform(Webhook { text }, context.me().finish(id));
    }

    #[internal]
    fn finish(&mut self, context: &mut Context<Self>, id: String, outcome: Outcome<()>) {
        context.after(&id, Duration::from_secs(3600), context.me().forget(&id));
        let job = self.jobs.entry(id).or_default();
        job.delivered = Some(outcome.is_ok());
        job.waiting.drain(..).for_each(|reply| context.reply(reply, Ok(outcome.is_ok())));
    }

    #[internal]
    fn forget(&mut self, id: String) {
        self.jobs.remove(&id);
    }
}

#[derive(Serialize, Deserialize)]
struct Webhook {
    text: String,
}

impl Effect for Webhook {
    const NAME: &str = "webhook";
    type Output = ();
}

struct Poster {
    address: String,
}

impl Worker<Webhook> for Poster {
    async fn perform(&self, Webhook { text }: Webhook, attempt: Attempt) -> Result<(), EffectError> {
        let mut stream = BufReader::new(TcpStream::connect(&self.address).await?);
        let (host, key, length) = (&self.address, attempt.idempotency_key, text.len());
        let request = format!(
            "POST / HTTP/1.1\r\nHost: {host}\r\nIdempotency-Key: {key}\r\nContent-Length: {length}\r\n\r\n{text}"
        );
        stream.write_all(request.as_bytes()).await?;
        let status = stream.lines().next_line().await?.unwrap_or_default();
        match status.split(' ').nth(1).and_then(|code| code.parse().ok()) {
            Some(200..300) => Ok(()),
            Some(400..500) => Err(EffectError::give_up(status)),
            _ => Err(EffectError::retry(status)),
        }
    }
}

/// Stands in for somebody else's server.
async fn receive(listener: TcpListener) -> std::io::Result<()> {
    let mut keys = Vec::new();
    for status in ["503 Busy", "200 OK"] {
        let mut lines = BufReader::new(listener.accept().await?.0).lines();
        while let Some(line) = lines.next_line().await?.filter(|line| !line.is_empty()) {
            keys.extend(line.strip_prefix("Idempotency-Key: ").map(str::to_owned));
        }
        println!("webhook: {status}, repeat of the first: {}", keys.len() == 2 && keys[0] == keys[1]);
        lines
            .get_mut()
            .write_all(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n").as_bytes())
            .await?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let kinds =
        Kinds::new().with::<JobQueue>().with_worker(Poster { address: listener.local_addr()?.to_string() });
    tokio::spawn(receive(listener));

    let folder = tempfile::tempdir()?;
    Peer::init(&folder)?;
    let mut options = PeerOptions::new(folder.path(), kinds);
    options.listen = "127.0.0.1:0".into();
    let peer = Peer::start(options).await?;

    let jobs = peer.client().service::<JobQueue>("jobs");
    jobs.deploy().await?;
    let id = jobs.actor("mail").submit("hello", 100).await?;
    println!("delivered: {}", jobs.actor("mail").wait(id).timeout(Duration::from_secs(60)).await?);
    Ok(peer.stop().await?)
}
