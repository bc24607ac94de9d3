//! A shard's indexes, in two tables of the store.
//!
//! ```text
//! fields    actor's key                 ->  what each index holds of that actor
//! entries   index | scalar | its key    ->  nothing
//! ```
//! A search finds keys in `entries`. A write finds in `fields` which entries it makes obsolete.

use std::sync::Arc;

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::codec;
use momonga_model::{IndexStatus, inspection::empty_index, program::Build};
use momonga_query::{Field, Index, Scalar, is_text};
use momonga_store::{Manifest, Reader, Table};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    actors::PREFETCHED_CALLS,
    suffix_feed::SuffixFeed,
    table_ids::{INDEX_ENTRIES, INDEX_FIELDS},
};

/// Never used again, so what a dropped index has left cannot be taken for another's.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IndexId(u32);

pub(crate) type Fields = SmallVec<[(IndexId, Field); 2]>;

pub(crate) struct Indexes {
    pub list: IndexList,
    pub entries: Table,
    pub fields: Table,
    /// Of all that the present entry has indexed, with the key and the method of the last.
    pub digest: Option<(crc32fast::Hasher, CompactString, IndexId)>,
    /// Changes to `entries`, which the end of the log entry makes at the latest. Together, their cache misses overlap.
    pending: Vec<(SmallVec<[u8; 32]>, bool)>,
}

/// What a snapshot holds beside the tables.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct IndexList {
    pub kept: Vec<KeptIndex>,
    /// Their records have yet to be deleted.
    pub dropped_feeds: Vec<SuffixFeed>,
    next_id: IndexId,
    /// A *pass* indexes each actor anew, a few with each entry. It is to go on from this key.
    pub pass: Option<String>,
    /// The code that the latest pass has begun with: the shard's number of upgrades, and the leader's build.
    upgrades: u32,
    build: Option<Build>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeptIndex {
    pub id: IndexId,
    pub index: Index,
    /// Of its method, when the latest pass began.
    fingerprint: Option<u64>,
    pub is_ready: bool,
    /// For a text.
    pub feed: Option<SuffixFeed>,
    actors: u64,
    left_out: u64,
    /// A key, and why. The wording may differ between builds, so nothing may depend on it.
    pub latest_left_out: Option<(String, String)>,
}

impl IndexId {
    /// What its entries begin with. No byte is zero, so no entry looks like a [part](momonga_store::part).
    pub fn prefix(self) -> [u8; 4] {
        [21, 14, 7, 0].map(|shift| (self.0 >> shift) as u8 | 0x80)
    }
}

pub(crate) fn decode_fields(record: &[u8]) -> Fields {
    codec::decode(record).unwrap_or_default()
}

pub(crate) fn first_scalar(fields: &Fields, index: IndexId) -> Option<&Scalar> {
    fields.iter().find(|(id, _)| *id == index)?.1.scalars().first()
}

impl Indexes {
    pub fn new(reader: &Arc<Reader>, manifest: &Manifest) -> Self {
        let [entries, fields] = [INDEX_ENTRIES, INDEX_FIELDS].map(|id| {
            let mut table = Table::new(id, reader.clone());
            table.use_manifest(manifest, None);
            table
        });
        Self { list: IndexList::default(), entries, fields, digest: None, pending: Vec::new() }
    }

    /// Replaces all that is held of an actor. One that does not exist has no fields.
    ///
    /// Without a `time`, the actor has only gone to another shard, and so keeps its suffixes.
    pub fn update(&mut self, key: &str, new: &Fields, time: Option<u64>) {
        let record =
            Some(new).filter(|new| !new.is_empty()).map(|new| Bytes::from(codec::encode_exactly(new)));
        if let Some((id, _)) = new.first() {
            let (mut digest, ..) = self.digest.take().unwrap_or_default();
            digest.update(record.as_deref().unwrap_or_default());
            self.digest = Some((digest, key.into(), *id));
        }
        let replace = |old: &mut Option<Bytes>| match *old == record {
            true => (false, None),
            false => (true, Some(std::mem::replace(old, record))),
        };
        let old = self.fields.update(key.as_bytes(), replace);
        let old = old.map(|old| old.map(|old| decode_fields(&old)).unwrap_or_default());
        for kept in &mut self.list.kept {
            let Some((feed, time)) = kept.feed.as_mut().zip(time) else { continue };
            let [before, after] =
                [old.as_ref().unwrap_or(new), new].map(|fields| first_scalar(fields, kept.id));
            if before != after || after.is_some() && feed.awaits_pass() {
                feed.push(&mut self.entries, key, before, time);
            }
        }
        let Some(old) = old else { return };
        for (fields, others, is_new) in [(&old, new, false), (new, &old, true)] {
            for (id, field) in fields {
                let staying =
                    others.iter().find(|(other, _)| other == id).map_or(&[][..], |it| it.1.entries());
                let changed = field.entries().iter().filter(|scalar| !staying.contains(scalar));
                changed.for_each(|scalar| self.set_entry((*id, scalar, key), is_new));
                self.list
                    .kept
                    .iter_mut()
                    .filter(|it| it.id == *id)
                    .for_each(|it| it.count(key, field, is_new));
            }
        }
    }

    fn set_entry(&mut self, (id, scalar, key): (IndexId, &Scalar, &str), exists: bool) {
        let mut entry = SmallVec::from_slice(&id.prefix());
        [scalar.as_bytes(), key.as_bytes()].iter().for_each(|part| entry.extend_from_slice(part));
        self.pending.push((entry, exists));
        if self.pending.len() >= PREFETCHED_CALLS {
            self.write_pending();
        }
    }

    pub fn write_pending(&mut self) {
        self.entries.prepare_overwrites(self.pending.iter().map(|(entry, _)| &entry[..]));
        for (entry, exists) in self.pending.drain(..) {
            self.entries.overwrite(&entry, (!exists).then_some(0), exists.then(Bytes::new));
        }
    }
}

impl IndexList {
    pub fn find(&self, name: &str) -> Option<&KeptIndex> {
        self.kept.iter().find(|kept| kept.index.name == name)
    }

    pub fn add(&mut self, index: Index) {
        let id = self.next_id;
        self.next_id.0 += 1;
        self.kept.push(KeptIndex {
            id,
            feed: is_text(index.kind).then(|| SuffixFeed::new(id.prefix())),
            index,
            fingerprint: None,
            is_ready: false,
            actors: 0,
            left_out: 0,
            latest_left_out: None,
        });
        self.begin_pass();
    }

    /// Returns whether there was one. The pass deletes its records.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(kept) = self.kept.extract_if(.., |kept| kept.index.name == name).next() else {
            return false;
        };
        self.dropped_feeds.extend(kept.feed);
        self.begin_pass();
        true
    }

    pub fn has_feeds(&self) -> bool {
        !self.dropped_feeds.is_empty() || self.kept.iter().any(|kept| kept.feed.is_some())
    }

    /// Begins a pass if the code has changed. `None` stands for what the log does not say just now.
    ///
    /// An index whose method is known to have changed is not ready until the pass has ended. Under a build that is
    /// merely another it stays ready: only the functions that the method calls can differ, and mostly do not.
    pub fn follow_code(
        &mut self,
        upgrades: u32,
        build: Option<Build>,
        fingerprint: impl Fn(&str) -> Option<u64>,
    ) {
        fn has_changed<T: Copy + PartialEq>(known: &mut Option<T>, now: Option<T>) -> bool {
            now.is_some_and(|now| known.replace(now).is_some_and(|before| before != now))
        }
        let is_upgraded = std::mem::replace(&mut self.upgrades, upgrades) != upgrades;
        let mut needs_pass = has_changed(&mut self.build, build);
        for kept in &mut self.kept {
            if has_changed(&mut kept.fingerprint, fingerprint(&kept.index.method)) || is_upgraded {
                (kept.is_ready, needs_pass) = (false, true);
            }
        }
        if needs_pass && !self.kept.is_empty() {
            self.begin_pass();
        }
    }

    pub fn begin_pass(&mut self) {
        self.pass = Some(String::new());
    }

    /// `None` ends the pass.
    pub fn advance_pass(&mut self, next_key: Option<String>) {
        for kept in self.kept.iter_mut().filter(|_| next_key.is_none()) {
            kept.is_ready = true;
            kept.feed.iter_mut().for_each(SuffixFeed::end_pass);
        }
        self.pass = next_key;
    }
}

impl KeptIndex {
    fn count(&mut self, key: &str, field: &Field, is_new: bool) {
        let count = if *field == Field::LeftOut { &mut self.left_out } else { &mut self.actors };
        *count = count.saturating_add_signed(if is_new { 1 } else { -1 });
        if is_new && *field != Field::LeftOut {
            self.latest_left_out.take_if(|(latest, _)| latest == key);
        }
    }

    pub fn status(&self) -> IndexStatus {
        let mut status = empty_index(self.index.clone());
        (status.ready, status.actors, status.left_out) = (self.is_ready, self.actors, self.left_out);
        let latest = self.latest_left_out.as_ref().filter(|_| self.left_out > 0);
        status.left_out_example = latest.map(|(key, cause)| format!("{key:?}: {cause}"));
        status
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn fields_keep_their_layout() {
        momonga_base::layout::check::<super::Fields>("index-fields");
    }
}
