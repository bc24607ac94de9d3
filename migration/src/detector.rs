//! One failure detector for each pair of peers, however many virtual peers they share.
//!
//! Its suspicions are hints: a wrong one costs an election or a transfer, never data.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{PeerId, Time};
use serde::{Deserialize, Serialize};

const PING_INTERVAL: Duration = Duration::from_millis(100);
const LEAST_TIMEOUT: Duration = Duration::from_millis(300);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Allows for connecting, until the first round trip is measured.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// A peer that talks but answers no ping for this many time-outs cannot hear us.
const DEAF_AFTER_TIMEOUTS: u32 = 4;
/// A longer gap between two ticks was a pause of our own.
const OWN_PAUSE: Duration = Duration::from_millis(100);

/// Two peers that watch each other answer each ping with their own next one, which halves the messages.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    ping: Option<Ping>,
    /// The clock of the ping that this answers, moved on by the time that the answer has waited.
    echo: Option<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Ping {
    /// The sender's, in microseconds.
    clock: u64,
    /// The sender suspects the receiver, or has yet to measure the link, so the answer must not wait.
    is_urgent: bool,
}

impl Heartbeat {
    /// For a peer that should seem deaf.
    pub fn without_ping(self) -> Self {
        Self { ping: None, ..self }
    }

    /// How long this and the ping that it answers were on their way.
    pub fn round_trip(&self, now: Time) -> Option<Duration> {
        self.echo.map(|clock| now - (Time::ZERO + Duration::from_micros(clock)))
    }
}

#[derive(Debug)]
pub enum Observation {
    Send(PeerId, Heartbeat),
    Suspected(PeerId),
    Recovered(PeerId),
}

#[derive(Default)]
pub struct Detector {
    watches: BTreeMap<PeerId, Watch>,
    last_tick: Time,
    observations: Vec<Observation>,
}

struct Watch {
    watchers: usize,
    last_heard: Time,
    last_answered: Time,
    next_ping: Time,
    suspected: bool,
    round_trip: Option<RoundTrip>,
    /// The clock of a ping that is yet to be answered, and when it came.
    owed: Option<(u64, Time)>,
}

/// Smoothed as TCP does (RFC 6298).
#[derive(Clone, Copy)]
struct RoundTrip {
    mean: Duration,
    deviation: Duration,
    measured_at: Time,
}

impl Watch {
    fn timeout(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |trip| {
            (PING_INTERVAL + trip.mean * 2 + trip.deviation * 4).clamp(LEAST_TIMEOUT, LONGEST_TIMEOUT)
        })
    }

    fn is_overdue(&self, now: Time) -> bool {
        now - self.last_answered > LEAST_TIMEOUT && {
            let timeout = self.timeout();
            now - self.last_heard > timeout || now - self.last_answered > timeout * DEAF_AFTER_TIMEOUTS
        }
    }

    /// A peer that was paused answers many old pings at once, so samples are limited in size and rate.
    fn measure(&mut self, now: Time, sample: Duration) {
        let sample = sample.min(self.timeout());
        self.round_trip = Some(match self.round_trip {
            None => RoundTrip { mean: sample, deviation: sample / 2, measured_at: now },
            Some(trip) if now - trip.measured_at < PING_INTERVAL / 2 => trip,
            Some(trip) => RoundTrip {
                mean: (trip.mean * 7 + sample) / 8,
                deviation: (trip.deviation * 3 + trip.mean.abs_diff(sample)) / 4,
                measured_at: now,
            },
        });
    }
}

impl Detector {
    /// Starts to watch a peer. Each call needs its own [`Detector::unwatch`].
    pub fn watch(&mut self, now: Time, peer: PeerId) {
        let fresh = Watch {
            watchers: 0,
            last_heard: now,
            last_answered: now,
            next_ping: now,
            suspected: false,
            round_trip: None,
            owed: None,
        };
        self.watches.entry(peer).or_insert(fresh).watchers += 1;
    }

    pub fn unwatch(&mut self, peer: PeerId) {
        if let Some(watch) = self.watches.get_mut(&peer) {
            watch.watchers -= 1;
            if watch.watchers == 0 {
                self.watches.remove(&peer);
            }
        }
    }

    pub fn watched(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.watches.keys().copied()
    }

    pub fn is_watched(&self, peer: PeerId) -> bool {
        self.watches.contains_key(&peer)
    }

    /// A peer that is not watched counts as live.
    pub fn is_live(&self, peer: PeerId) -> bool {
        self.silent_since(peer).is_none()
    }

    /// For a suspected peer, when it last answered.
    pub fn silent_since(&self, peer: PeerId) -> Option<Time> {
        self.watches.get(&peer).filter(|watch| watch.suspected).map(|watch| watch.last_answered)
    }

    /// Any message shows that its sender runs, but only an answer to a ping lifts a suspicion.
    pub fn heard(&mut self, now: Time, peer: PeerId) {
        if let Some(watch) = self.watches.get_mut(&peer) {
            watch.last_heard = now;
        }
    }

    pub fn handle(&mut self, now: Time, from: PeerId, heartbeat: Heartbeat) {
        let mut watch = self.watches.get_mut(&from);
        if let (Some(round_trip), Some(watch)) = (heartbeat.round_trip(now), &mut watch) {
            (watch.last_heard, watch.last_answered) = (now, now);
            watch.measure(now, round_trip);
            if std::mem::take(&mut watch.suspected) {
                self.observations.push(Observation::Recovered(from));
            }
        }
        match (heartbeat.ping, watch) {
            (None, _) => {}
            (Some(Ping { clock, is_urgent: false }), Some(watch)) => watch.owed = Some((clock, now)),
            (Some(Ping { clock, .. }), _) => {
                self.observations.push(Observation::Send(from, Heartbeat { ping: None, echo: Some(clock) }))
            }
        }
    }

    pub fn link_down(&mut self, peer: PeerId) {
        if let Some(watch) = self.watches.get_mut(&peer).filter(|watch| !watch.suspected) {
            watch.suspected = true;
            self.observations.push(Observation::Suspected(peer));
        }
    }

    pub fn tick(&mut self, now: Time) {
        let gap = now - std::mem::replace(&mut self.last_tick, now);
        for (&peer, watch) in &mut self.watches {
            if gap > OWN_PAUSE {
                watch.last_heard = (watch.last_heard + gap).min(now);
                watch.last_answered = (watch.last_answered + gap).min(now);
            }
            if watch.is_overdue(now) && !std::mem::replace(&mut watch.suspected, true) {
                self.observations.push(Observation::Suspected(peer));
            }
            if now >= watch.next_ping {
                watch.next_ping = now + PING_INTERVAL;
                let micros = |since| (now - since).as_micros() as u64;
                let is_urgent = watch.suspected || watch.round_trip.is_none();
                let ping = Some(Ping { clock: micros(Time::ZERO), is_urgent });
                let echo = watch.owed.take().map(|(clock, came)| clock.saturating_add(micros(came)));
                self.observations.push(Observation::Send(peer, Heartbeat { ping, echo }));
            }
        }
    }

    pub fn take_observations(&mut self) -> Vec<Observation> {
        std::mem::take(&mut self.observations)
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::VecDeque, ops::Range};

    use super::*;

    const PEER: PeerId = PeerId(1);

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    fn pong(clock: u64) -> Heartbeat {
        Heartbeat { ping: None, echo: Some(clock) }
    }

    fn watching() -> Detector {
        let mut detector = Detector::default();
        detector.watch(Time::ZERO, PEER);
        detector
    }

    /// Ticks through `span`, answering pings after `round_trip`. Returns when suspicion first arose.
    fn run(detector: &mut Detector, span: Range<u64>, round_trip: Option<u64>) -> Option<u64> {
        let mut answers = VecDeque::new();
        span.step_by(20).find(|&now| {
            while let Some((_, sent)) = answers.pop_front_if(|(due, _)| *due <= now) {
                detector.handle(at(now), PEER, pong(sent));
            }
            detector.tick(at(now));
            for observation in detector.take_observations() {
                if let (Observation::Send(_, Heartbeat { ping: Some(ping), .. }), Some(delay)) =
                    (observation, round_trip)
                {
                    answers.push_back((now + delay, ping.clock));
                }
            }
            !detector.is_live(PEER)
        })
    }

    #[test]
    fn silence_is_tolerated_for_longer_on_a_slow_link() {
        let noticed_after = |round_trip| {
            let mut detector = watching();
            assert_eq!(run(&mut detector, 0..5000, Some(round_trip)), None);
            run(&mut detector, 5000..9000, None).unwrap() - 5000
        };
        assert!(noticed_after(1) <= 300);
        assert!(noticed_after(600) > 1000);
    }

    #[test]
    fn peers_that_watch_each_other_send_only_pings_and_still_measure_the_link() {
        let (mut pair, mut on_the_way, mut sent) = ([watching(), watching()], VecDeque::new(), 0);
        for now in (0..10_000).step_by(20) {
            while let Some((_, to, heartbeat)) =
                on_the_way.pop_front_if(|(due, ..): &mut (_, usize, _)| *due <= now)
            {
                pair[to].handle(at(now), PEER, heartbeat);
            }
            for (own, detector) in pair.iter_mut().enumerate() {
                detector.tick(at(now));
                for observation in detector.take_observations() {
                    let Observation::Send(_, heartbeat) = observation else { panic!("{observation:?}") };
                    on_the_way.push_back((now + 40, 1 - own, heartbeat));
                    sent += u32::from(now >= 1000);
                }
            }
        }
        assert_eq!((sent, pair[0].watches[&PEER].round_trip.unwrap().mean.as_millis()), (180, 80));
    }

    #[test]
    fn our_own_pause_is_not_held_against_others() {
        let mut detector = watching();
        run(&mut detector, 0..1000, Some(1));
        assert_eq!(run(&mut detector, 60_000..61_000, Some(1)), None);
    }

    #[test]
    fn a_closed_link_is_suspected_at_once_and_until_a_ping_is_answered() {
        let mut detector = watching();
        detector.link_down(PEER);
        detector.heard(at(1), PEER);
        assert!(!detector.is_live(PEER));
        detector.handle(at(2), PEER, pong(0));
        assert!(detector.is_live(PEER));
    }

    #[test]
    fn a_peer_that_talks_but_cannot_hear_is_suspected() {
        let mut detector = watching();
        for now in (0..5000).step_by(20) {
            detector.heard(at(now), PEER);
            detector.tick(at(now));
        }
        assert!(!detector.is_live(PEER));
    }
}
