//! A ring that winds round several times, which takes forged links to set up.

use std::{collections::VecDeque, time::Duration};

use momonga_base::{Contact, PeerId, Time};

use super::Overlay;
use crate::{
    OverlayOutput,
    key::Key,
    message::{Message, Note},
};

const PEERS: usize = 21;

fn key(index: usize) -> Key {
    let index = index % PEERS;
    let holder =
        Contact { id: PeerId(index as u64), incarnation: 1, address: "".into(), zone: Default::default() };
    Key::new(vec![index as u8].into(), &holder)
}

/// A peer whose links lead `stride` keys to either side.
fn striding(index: usize, stride: usize) -> Overlay {
    let (own, left, right) = (key(index), key(index + PEERS - stride), key(index + stride));
    let mut overlay = Overlay::new(
        Time::ZERO,
        own.holder(),
        own.place.name.clone(),
        |values| values.concat().into(),
        index as u64,
    );
    let linked = Note::Linked { key: own.place, left: left.clone(), right: Some(right) };
    overlay.handle(Time::ZERO, &left.holder(), Message { number: 0, notes: vec![linked] });
    overlay
}

fn run(peers: &mut [Overlay], ticks: std::ops::Range<u64>) {
    for now in ticks.map(|tick| Time::ZERO + Duration::from_millis(tick * 20)) {
        peers.iter_mut().for_each(|peer| peer.tick(now));
        let mut busy: VecDeque<usize> = (0..PEERS).collect();
        while let Some(from) = busy.pop_front() {
            while let Some(OverlayOutput::Send { to, message }) = peers[from].poll() {
                peers[to.id.0 as usize].handle(now, &key(from).holder(), message);
                busy.push_back(to.id.0 as usize);
            }
        }
    }
}

fn all_stride(peers: &[Overlay], stride: usize) -> bool {
    let rights = peers.iter().flat_map(Overlay::links).map(|links| links.right[0].1.clone());
    rights.eq((0..PEERS).map(|index| key(index + stride).holder()))
}

#[test]
fn the_ring_check_unwinds_a_ring_that_goes_round_several_times() {
    for turns in [2, 4, 5] {
        let mut peers: Vec<Overlay> = (0..PEERS).map(|index| striding(index, turns)).collect();
        run(&mut peers, 0..50);
        assert!(all_stride(&peers, turns), "every link looks sound until the first ring check");
        run(&mut peers, 50..250);
        assert!(all_stride(&peers, 1), "{turns} turns");
    }
}
