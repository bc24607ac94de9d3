//! Starts the node's thread, connects the node to its links and threads, and takes all that down again.

use std::{io, sync::Arc, thread};

use momonga_base::Contact;
use momonga_node::{Node, OverlayBacklog, Settings};
use tokio::{
    net::TcpListener,
    runtime::{Builder, Handle},
    sync::{Notify, mpsc, oneshot, watch},
};

use crate::{
    net::error::PeerError,
    server::{
        busy_poll::BusyPoll,
        disk::FolderDisk,
        driver::{DriverInputs, NodeDriver, SystemClock},
        effects::EffectDispatcher,
        folder,
        folder::Folder,
        handshake::Credentials,
        inbound::LinkListener,
        inboxes::Inboxes,
        node_handle::{NodeHandle, NodePhase, RequestBatch},
        outbound::OutboundLinks,
        own_program::OwnProgram,
        replies::OpenRequests,
        supervisor::Supervisor,
        threads::WorkThreads,
    },
};

pub(super) struct NodeSetup {
    pub folder: Folder,
    pub settings: Settings,
    pub credentials: Credentials,
    pub listener: std::net::TcpListener,
    /// Where the program's workers run.
    pub effect_runtime: Handle,
}

/// A node's thread, seen from outside.
pub(crate) struct RunningNode {
    pub contact: Contact,
    pub program: OwnProgram,
    pub handle: NodeHandle,
    stop: Arc<Notify>,
}

impl RunningNode {
    /// [`NodeHandle::stopped`] waits for the result.
    pub fn begin_stopping(&self) {
        self.stop.notify_one();
    }
}

/// The thread's ends of its channels to a [`RunningNode`].
struct ThreadChannels {
    requests: mpsc::Receiver<RequestBatch>,
    stop: Arc<Notify>,
    phase: watch::Sender<NodePhase>,
    opened: oneshot::Sender<Contact>,
}

/// Starts the thread, and returns once it has recovered the folder.
pub(super) async fn spawn(setup: NodeSetup) -> Result<RunningNode, PeerError> {
    let (handle, requests, phase) = NodeHandle::new();
    let (opened, contact) = oneshot::channel();
    let (program, stop) = (setup.credentials.program.clone(), Arc::new(Notify::new()));
    let channels = ThreadChannels { requests, stop: stop.clone(), phase: phase.clone(), opened };
    let body = move || {
        let result = run(setup, channels);
        phase.send_replace(NodePhase::Stopped(result));
    };
    thread::Builder::new().name("momonga-node".to_owned()).spawn(body).map_err(PeerError::no_resources)?;
    match contact.await {
        Ok(contact) => Ok(RunningNode { contact, program, handle, stop }),
        Err(_) => Err(handle.stopped().await.err().unwrap_or_else(PeerError::crashed)),
    }
}

fn run(setup: NodeSetup, channels: ThreadChannels) -> Result<(), PeerError> {
    // Declared first, so that it is unlocked only after the threads that write to it have ended.
    let folder = setup.folder;
    let (clock, memory) = (SystemClock::start(), setup.settings.memory);
    let node = Node::open(clock.now(), setup.settings, &mut FolderDisk::new(&folder.path))
        .map_err(|fatal| folder::explain(&folder.path, &fatal))?;
    setup.credentials.program.set(node.program().clone());
    let runtime = Builder::new_current_thread().enable_all().build().map_err(PeerError::no_resources)?;
    let result = runtime.block_on(async {
        let me = node.contact().clone();
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let (done, completions) = mpsc::unbounded_channel();
        let supervisor = Supervisor::new();
        let (inboxes, links) = Inboxes::new();
        let outbound = start_links(setup.listener, &me, setup.credentials, inboxes, &supervisor)
            .map_err(PeerError::no_resources)?;
        let driver = NodeDriver {
            folder: &folder,
            clock,
            node,
            outbound,
            effects: EffectDispatcher::new(setup.effect_runtime, done.clone(), supervisor.clone()),
            threads: WorkThreads::spawn(&folder.path, cores, memory, &done)
                .map_err(PeerError::no_resources)?,
            open_requests: OpenRequests::default(),
            overlay_backlog: OverlayBacklog::default(),
            busy_poll: BusyPoll::new(cores),
            phase: channels.phase,
        };
        _ = channels.opened.send(me);
        let inputs = DriverInputs { completions, links, requests: channels.requests };
        let result = driver.run(inputs, &channels.stop).await;
        supervisor.stop().await;
        result
    });
    // This drops every task, and so closes every socket. It does not wait for a name lookup, which may hang.
    runtime.shutdown_background();
    result
}

fn start_links(
    listener: std::net::TcpListener,
    me: &Contact,
    credentials: Credentials,
    inboxes: Inboxes,
    supervisor: &Supervisor,
) -> io::Result<OutboundLinks> {
    let socket = TcpListener::from_std(listener)?;
    supervisor.start(LinkListener::new(socket, me.clone(), credentials.clone(), inboxes.clone()));
    Ok(OutboundLinks::new(me.clone(), credentials, inboxes, supervisor.clone()))
}
