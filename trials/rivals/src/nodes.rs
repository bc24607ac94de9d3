//! A rival's three processes, each with a loopback address of its own.

use std::{path::Path, process::Stdio, time::Duration};

use momonga_soak::{Failure, Hosts, bench::NODES};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{Instant, sleep, timeout},
};

const READY_WITHIN: Duration = Duration::from_secs(60);

pub struct Nodes {
    children: Vec<Child>,
    _folder: TempDir,
}

pub fn address(node: usize, port: u16) -> String {
    format!("{}:{port}", Hosts::loopback().address(node))
}

impl Nodes {
    /// `arguments` is given a node and its empty folder.
    pub fn start(
        program: &str,
        arguments: impl Fn(usize, &Path) -> Result<Vec<String>, Failure>,
    ) -> Result<Self, Failure> {
        let (folder, mut children) = (TempDir::with_prefix("momonga-rival-")?, Vec::new());
        for node in 0..NODES {
            let data = folder.path().join(node.to_string());
            std::fs::create_dir(&data)?;
            let mut command = Command::new(program);
            command
                .args(arguments(node, &data)?)
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .kill_on_drop(true);
            children.push(
                command
                    .spawn()
                    .map_err(|cause| format!("cannot run {program}: {cause}; use trials/rivals/run"))?,
            );
        }
        Ok(Self { children, _folder: folder })
    }

    pub fn process_id(&self, node: usize) -> Option<u32> {
        self.children[node].id()
    }

    pub async fn shut_down(mut self) {
        for child in &mut self.children {
            _ = child.kill().await;
        }
    }
}

/// Tries until the cluster has formed.
pub async fn when_ready<T>(attempt: impl AsyncFn() -> Result<T, Failure>) -> Result<T, Failure> {
    let deadline = Instant::now() + READY_WITHIN;
    loop {
        match timeout(Duration::from_secs(2), attempt()).await.unwrap_or_else(|late| Err(late.into())) {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
            result => return result,
        }
    }
}
