//! Keeps a peer that comes and goes from being added and replaced for ever.
//!
//! From its second outage on, a peer must be seen without a break for a while before it is chosen
//! again, and that time doubles with each outage.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{PeerId, Time};

use crate::choice::Candidate;

const LONGEST_PROBATION: Duration = Duration::from_secs(600);
/// A peer is seen only while a member is wanted, so one that has long been steady must not need to prove it.
const LAPSES_AFTER: Duration = Duration::from_secs(3600);
const FORGIVE_AFTER: Duration = Duration::from_secs(6 * 3600);
const MAX_HISTORIES: usize = 1024;
/// Samples are taken about every second for as long as anybody wants a member.
const LONGEST_UNSEEN: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Probation {
    histories: BTreeMap<PeerId, OutageHistory>,
}

struct OutageHistory {
    outages: u32,
    /// When it was last removed as a member. One outage counts once, however many virtual peers remove it.
    removed_at: Time,
    steady: Option<Steady>,
}

struct Steady {
    incarnation: u64,
    since: Time,
    last_seen: Time,
}

impl Probation {
    pub fn handle_sample(&mut self, now: Time, sample: &[Candidate]) {
        // A peer's key outlasts it, so only an answer counts.
        for Candidate { contact, stats, .. } in sample {
            if let Some(history) = self.histories.get_mut(&contact.id) {
                let unbroken = |it: &Steady| {
                    it.incarnation == contact.incarnation && now - it.last_seen <= LONGEST_UNSEEN
                };
                let since = history.steady.take().filter(unbroken).map_or(now, |steady| steady.since);
                history.steady =
                    stats.map(|_| Steady { incarnation: contact.incarnation, since, last_seen: now });
            }
        }
    }

    /// The peer has been removed as a member for being silent.
    pub fn note_outage(&mut self, now: Time, peer: PeerId, silent_since: Time) {
        self.histories.retain(|_, history| now - history.removed_at < FORGIVE_AFTER);
        if self.histories.len() >= MAX_HISTORIES {
            self.histories.pop_first();
        }
        let history =
            self.histories.entry(peer).or_insert(OutageHistory { outages: 1, removed_at: now, steady: None });
        history.outages += u32::from(silent_since > history.removed_at);
        (history.removed_at, history.steady) = (now, None);
    }

    pub fn allows(&self, now: Time, peer: PeerId, replace_after: Duration) -> bool {
        let history =
            self.histories.get(&peer).filter(|it| it.outages > 1 && now - it.removed_at < LAPSES_AFTER);
        history.is_none_or(|history| {
            let span =
                replace_after.saturating_mul(1 << (history.outages - 1).min(20)).min(LONGEST_PROBATION);
            history.steady.as_ref().is_some_and(|steady| steady.last_seen - steady.since >= span)
        })
    }
}
