//! Shows the demo: a line for each event and, on a terminal, a live panel below them.

use std::{
    cell::RefCell,
    io::{self, IsTerminal, Write},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use momonga::VirtualPeerStatus;

use crate::local::{self, LocalNetwork, ProcessState};
use crate::output;

const FRAME_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Screen(Rc<RefCell<ScreenState>>);

struct ScreenState {
    live: bool,
    began: Instant,
    answered: Arc<AtomicU64>,
    peers: String,
    service: String,
    panel_lines: usize,
}

impl Screen {
    pub fn new(answered: Arc<AtomicU64>) -> Self {
        let live = io::stdout().is_terminal() && std::env::var("TERM").is_ok_and(|term| term != "dumb");
        let (peers, service) = (String::new(), String::new());
        Self(Rc::new(RefCell::new(ScreenState {
            live,
            began: Instant::now(),
            answered,
            peers,
            service,
            panel_lines: 0,
        })))
    }

    pub fn say(&self, event: &str) {
        let mut state = self.0.borrow_mut();
        let line = format!("{:5.1}s  {event}\n", state.began.elapsed().as_secs_f64());
        state.draw(&line);
    }

    pub fn show_peers(&self, network: &LocalNetwork) {
        let show = |(peer, condition)| {
            let (colour, word) = match condition {
                ProcessState::Running => (32, "up"),
                ProcessState::Frozen => (36, "frozen"),
                ProcessState::Killed => (31, "killed"),
                ProcessState::Wiped => (2, "wiped"),
            };
            format!("\x1b[{colour}m{} {word}\x1b[0m", local::name(peer))
        };
        self.0.borrow_mut().peers = network.conditions().enumerate().map(show).collect::<Vec<_>>().join("  ");
    }

    pub fn show_service(&self, network: &LocalNetwork, status: &VirtualPeerStatus) {
        let name = |id: &String| network.find(id).map_or('?', local::name).to_string();
        let members = status.members.iter().map(name).collect::<Vec<_>>().join(" ");
        let leader = status.leader.as_ref().map_or_else(|| "none".to_owned(), name);
        let service = format!(
            "epoch {}, members {members}, leader {leader}, {}",
            status.epoch,
            output::state_name(status.state)
        );
        if std::mem::replace(&mut self.0.borrow_mut().service, service.clone()) != service {
            let answered = self.0.borrow().answered.load(Relaxed);
            self.say(&format!("  {service}; {answered} calls answered"));
        }
    }

    pub async fn animate<T>(&self) -> T {
        loop {
            self.0.borrow_mut().draw("");
            tokio::time::sleep(FRAME_INTERVAL).await;
        }
    }

    /// Takes the panel away.
    pub fn close(&self) {
        let mut state = self.0.borrow_mut();
        state.live = false;
        state.draw("");
    }
}

impl ScreenState {
    fn draw(&mut self, new_lines: &str) {
        let mut text = match std::mem::take(&mut self.panel_lines) {
            0 => new_lines.to_owned(),
            lines => format!("\x1b[{lines}F\x1b[J{new_lines}"),
        };
        if self.live {
            let (peers, service, answered) = (&self.peers, &self.service, self.answered.load(Relaxed));
            let panel =
                format!("\n  peers    {peers}\n  counter  {service}\n  calls    {answered} answered\n");
            self.panel_lines = panel.lines().count();
            // Wrapping is off meanwhile, so that a narrow window cannot upset the count of lines.
            text += &format!("\x1b[?7l{panel}\x1b[?7h");
        }
        // The demo goes on, and cleans up, even if nobody reads.
        _ = io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
    }
}
