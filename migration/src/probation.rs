//! Keeps a peer that comes and goes from being seated and replaced for ever.
//!
//! From its second outage on, a peer must be seen without a break for a while before it is chosen
//! again, and that time doubles with each outage.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{PeerId, Time};

use crate::Candidate;

const LONGEST_PROBATION: Duration = Duration::from_secs(600);
/// A peer is seen only while a member is wanted, so one that has long been steady must not need to prove it.
const LAPSES_AFTER: Duration = Duration::from_secs(3600);
const FORGIVE_AFTER: Duration = Duration::from_secs(6 * 3600);
const MAX_RECORDS: usize = 1024;
/// Samples are taken about every second for as long as anybody wants a member.
const LONGEST_UNSEEN: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Probation {
    records: BTreeMap<PeerId, Record>,
}

struct Record {
    outages: u32,
    /// When it last lost a seat. One outage counts once, however many seats it costs.
    unseated: Time,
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
            if let Some(record) = self.records.get_mut(&contact.id) {
                let unbroken = |it: &Steady| {
                    it.incarnation == contact.incarnation && now - it.last_seen <= LONGEST_UNSEEN
                };
                let since = record.steady.take().filter(unbroken).map_or(now, |steady| steady.since);
                record.steady =
                    stats.map(|_| Steady { incarnation: contact.incarnation, since, last_seen: now });
            }
        }
    }

    /// The peer has lost a seat by being silent.
    pub fn note_outage(&mut self, now: Time, peer: PeerId, silent_since: Time) {
        self.records.retain(|_, record| now - record.unseated < FORGIVE_AFTER);
        if self.records.len() >= MAX_RECORDS {
            self.records.pop_first();
        }
        let record = self.records.entry(peer).or_insert(Record { outages: 1, unseated: now, steady: None });
        record.outages += u32::from(silent_since > record.unseated);
        (record.unseated, record.steady) = (now, None);
    }

    pub fn allows(&self, now: Time, peer: PeerId, replace_after: Duration) -> bool {
        let record = self.records.get(&peer).filter(|it| it.outages > 1 && now - it.unseated < LAPSES_AFTER);
        record.is_none_or(|record| {
            let term = replace_after.saturating_mul(1 << (record.outages - 1).min(20)).min(LONGEST_PROBATION);
            record.steady.as_ref().is_some_and(|steady| steady.last_seen - steady.since >= term)
        })
    }
}
