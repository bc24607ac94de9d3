//! What a component works with for one step: the peer's state to read, and a list for its actions.

use fastrand::Rng;
use momonga_base::{Contact, PeerId, Time, codec};
use momonga_overlay::{KeyName, NameRange};

use crate::{
    fences::Fences,
    network::{Network, NetworkAction},
    settings::Settings,
    wire::Message,
};

/// What all components read, and only the node changes.
pub struct PeerState {
    pub now: Time,
    pub unix_millis: u64,
    pub settings: Settings,
    pub network: Network,
    pub fences: Fences,
    pub rng: Rng,
}

/// The node carries out the actions in order, once the step has ended. So a step does not see its own effects here.
pub struct Env<'a, A> {
    pub now: Time,
    /// The time of day, by [`crate::network::clocks`]. It may jump.
    pub unix_millis: u64,
    pub settings: &'a Settings,
    pub network: &'a Network,
    pub fences: &'a Fences,
    pub rng: &'a mut Rng,
    actions: &'a mut Vec<A>,
}

impl PeerState {
    /// Runs one step of a component. Returns its result, and the actions that it has asked for.
    pub fn step<A, T>(&mut self, step: impl FnOnce(&mut Env<A>) -> T) -> (T, Vec<A>) {
        let Self { now, unix_millis, settings, network, fences, rng } = self;
        let mut actions = Vec::new();
        let (now, unix_millis) = (*now, *unix_millis);
        let result =
            step(&mut Env { now, unix_millis, settings, network, fences, rng, actions: &mut actions });
        (result, actions)
    }
}

impl<'a, A> Env<'a, A> {
    pub fn me(&self) -> &'a Contact {
        self.network.me()
    }

    pub fn emit(&mut self, action: A) {
        self.actions.push(action);
    }
}

impl<A: From<NetworkAction>> Env<'_, A> {
    pub fn send(&mut self, to: PeerId, message: Message) {
        self.emit(NetworkAction::Send { to, message }.into());
    }

    /// It must come before a send to a peer that we may not have heard from.
    pub fn meet(&mut self, contact: &Contact) {
        self.emit(NetworkAction::Meet(contact.clone()).into());
    }

    pub fn multicast(&mut self, range: NameRange, message: &Message) {
        self.emit(NetworkAction::Multicast { range, payload: codec::encode(message).into() }.into());
    }

    pub fn multicast_first(&mut self, range: NameRange, message: &Message) {
        self.emit(NetworkAction::MulticastFirst { range, payload: codec::encode(message).into() }.into());
    }

    pub fn hold_key(&mut self, key: KeyName, holds: bool) {
        self.emit(if holds { NetworkAction::HoldKey(key) } else { NetworkAction::DropKey(key) }.into());
    }
}
