//! Tables beside a plain map, through flushes, merges, transfers and damage.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{
    SnapshotId, codec,
    disk::{Disk, MemoryDisk},
};

use crate::*;

const ID: TableId = TableId(3);
const TUNING: StoreTuning = StoreTuning { block_bytes: 48, step_bytes: 200, largest_file_bytes: 2000 };

type Change = (Bytes, Option<Bytes>);

/// One member's table, whose position counts the changes that it has had.
struct Member {
    disk: Arc<Mutex<MemoryDisk>>,
    reader: Arc<Reader>,
    registry: FileRegistry,
    manifest: Manifest,
    table: Table,
    position: usize,
    policy: MergePolicy,
    rng: Rng,
}

fn key(number: u32) -> Bytes {
    number.to_string().into()
}

fn random_log(rng: &mut Rng, length: usize, keys: u32) -> Vec<Change> {
    let change =
        |_| (key(rng.u32(..keys)), (rng.u8(..3) > 0).then(|| vec![rng.u8(..); rng.usize(..30)].into()));
    (0..length).map(change).collect()
}

fn state_after(log: &[Change]) -> Vec<(Bytes, Bytes)> {
    let latest = BTreeMap::from_iter(log.iter().cloned());
    latest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

impl Member {
    fn new(seed: u64) -> Self {
        let disk = Arc::new(Mutex::new(MemoryDisk::default()));
        let reader = Arc::new(Reader::new(
            Arc::new(BlockCache::new(if seed.is_multiple_of(2) { 20_000 } else { 0 })),
            disk.clone(),
        ));
        let (table, rng) = (Table::new(ID, reader.clone()), Rng::with_seed(seed));
        Self {
            disk,
            reader,
            registry: FileRegistry::default(),
            manifest: Manifest::default(),
            table,
            position: 0,
            policy: MergePolicy::default(),
            rng,
        }
    }

    fn perform(&self, mut job: Job) -> Result<JobResult, JobError> {
        loop {
            match job.perform(&mut *self.disk.lock().unwrap())? {
                JobResult::Unfinished(next) => job = next,
                result => return Ok(result),
            }
        }
    }

    fn apply(&mut self, log: &[Change], end: usize) {
        log[self.position..end].iter().for_each(|(key, value)| _ = self.table.replace(key, value.clone()));
        self.position = end;
    }

    fn use_manifest(&mut self, manifest: Manifest, flushed: Option<Table>) {
        self.table.use_manifest(&manifest, flushed.as_ref());
        (self.manifest, _) = (manifest, flushed);
        let mut disk = self.disk.lock().unwrap();
        self.registry.take_unused().iter().for_each(|file| disk.remove(&file.to_string()).unwrap());
    }

    /// `meanwhile` runs between its beginning and its end.
    fn flush_while(&mut self, add: impl FnOnce(&mut Flush, Table), meanwhile: impl FnOnce(&mut Self)) {
        self.table.prepare_flush();
        let (position, flushed) = (self.position as u64, self.table.clone());
        let mut flush =
            Flush::new(Manifest { sound_to: position, ..self.manifest.clone() }, self.rng.u64(1..), position);
        add(&mut flush, flushed.clone());
        meanwhile(self);
        while let Some(job) = flush.next_job(TUNING, &mut self.registry, &mut self.rng) {
            let Ok(JobResult::Written(written)) = self.perform(job) else { panic!("nothing was written") };
            flush.handle_written(written);
        }
        let manifest = flush.finish(Some(&self.manifest));
        self.use_manifest(manifest, Some(flushed));
    }

    fn flush(&mut self) {
        self.flush_while(Flush::add, |_| {});
    }

    /// Writes one file. Returns whether there was any to write.
    fn merge(&mut self) -> bool {
        let Some(merge) = Merge::plan(&self.manifest, TUNING, self.policy) else { return false };
        let job = merge.job(TUNING, &mut self.registry, &mut self.rng);
        let Ok(JobResult::Written(written)) = self.perform(job) else { panic!("nothing was written") };
        self.use_manifest(merge.finish(&self.manifest, written).unwrap(), None);
        true
    }

    /// Applies the log up to `end`, and flushes and merges at random.
    fn run(&mut self, log: &[Change], end: usize) {
        while self.position < end {
            let [flush_at, next] =
                [0, 1].map(|half| end.min(self.position + half * 30 + self.rng.usize(1..30)));
            if self.rng.u8(..4) == 0 {
                // A flush that is given up.
                self.table.prepare_flush();
            }
            self.apply(log, flush_at);
            self.flush_while(Flush::add, |member| {
                member.apply(log, next);
                member.merge();
            });
            (0..self.rng.u8(..3)).for_each(|_| _ = self.merge());
        }
    }

    /// Copies up to so many batches, and if that is all, goes on from the source's state. Returns the bytes copied.
    fn fetch(&mut self, source: &Self, copy: &mut PartialCopy, max_batches: usize) -> usize {
        let snapshot = SnapshotId { position: source.position as u64, serial: source.manifest.edition };
        let (mut copier, mut bytes) = (TableCopier::new(snapshot, source.manifest.outline(), copy), 0);
        for _ in 0..max_batches {
            let Some(request) = copier.next_request(copy) else {
                let manifest = copier.finish(copy, self.rng.u64(1..));
                (self.table, self.position) = (Table::new(ID, self.reader.clone()), source.position);
                self.use_manifest(manifest, None);
                source.table.changes().for_each(|(key, value)| self.table.restore(&key, value));
                self.table.set_live_bytes(source.table.live_bytes());
                break;
            };
            let read = source.perform(request.job(&source.manifest, TUNING).unwrap()).unwrap();
            let batch = request.answer(&source.manifest, read).unwrap();
            bytes += batch.bytes();
            let job = copier.handle_batch(copy, batch, (TUNING, &mut self.registry, &mut self.rng)).unwrap();
            copier.handle_job(copy, self.perform(job).unwrap());
        }
        bytes
    }

    fn own_copy(&self) -> PartialCopy {
        PartialCopy::of_own(&self.manifest, self.position as u64)
    }

    fn assert_has(&self, log: &[Change]) {
        let expected = state_after(&log[..self.position]);
        assert_eq!(Vec::from_iter(self.table.scan(KeyRange::default())), expected);
        let range = KeyRange { start: key(2), end: Some(key(55)) };
        assert!(
            self.table.scan(range.clone()).eq(expected.iter().filter(|it| range.contains(&it.0)).cloned())
        );
        for range in [range, KeyRange::default(), KeyRange { start: key(17), end: Some(key(18)) }] {
            let inside = expected.iter().filter(|it| range.contains(&it.0)).cloned();
            let live = |is_descending| {
                self.table.walk(range.clone(), is_descending).filter_map(|(key, value)| Some((key, value?)))
            };
            assert!(live(false).eq(inside.clone()) && live(true).eq(inside.rev()));
        }
        let expected = BTreeMap::from_iter(expected);
        self.table.prefetch((0..300).step_by(2).map(key));
        assert!((0..300).map(key).all(|key| self.table.get(&key).as_ref() == expected.get(&key)));
        assert!(self.reader.take_damage().is_none());
    }
}

#[test]
fn a_table_and_its_clones_hold_what_was_written_whatever_is_flushed_and_merged() {
    for seed in 0..40 {
        let (log, mut member) =
            (random_log(&mut Rng::with_seed(seed), 1500, 10 + seed as u32 * 7), Member::new(seed));
        member.run(&log, 500);
        let clone = member.table.clone();
        for end in (500..=1500).step_by(100) {
            member.run(&log, end);
            member.assert_has(&log);
        }
        assert_eq!(Vec::from_iter(clone.scan(KeyRange::default())), state_after(&log[..500]), "seed {seed}");
    }
}

#[test]
fn a_copy_is_completed_from_any_source_whatever_it_has_lost_or_missed() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let log = random_log(&mut rng, 2500, 20 + seed as u32 * 2);
        let mut members = [0, 1, 2].map(|index| Member::new(3 * seed + index));
        for end in (100..2500).step_by(400) {
            rng.shuffle(&mut members);
            let [behind, sources @ ..] = &mut members;
            let mut copy = behind.own_copy();
            for (step, max_batches) in [rng.usize(..20), rng.usize(..20), usize::MAX].into_iter().enumerate()
            {
                if let Some((file, _)) =
                    rng.choice(Vec::from_iter(copy.manifest().files())).filter(|_| rng.bool())
                {
                    copy.drop_file(file);
                }
                let source = &mut sources[rng.usize(..2)];
                source.run(&log, end + step * 100 + rng.usize(..100));
                behind.fetch(source, &mut copy, max_batches);
                // As after a restart.
                let mut stored: PartialCopy = codec::decode(&codec::encode(&copy)).unwrap();
                stored.register(&mut behind.registry);
                copy = stored;
            }
            behind.assert_has(&log);
        }
    }
}

/// 3,000 records in one run, and then some changes in another.
fn large_and_changed() -> (Vec<Change>, [Member; 2]) {
    let mut log = Vec::from_iter((0..3000).map(|number| (key(number), Some(vec![1; 50].into()))));
    log.extend(random_log(&mut Rng::with_seed(0), 30, 3000));
    let mut members = [1, 2].map(Member::new);
    for (member, ends) in members.iter_mut().zip([&[3000][..], &[3000, 3030]]) {
        for end in ends {
            member.apply(&log, *end);
            member.flush();
        }
    }
    (log, members)
}

#[test]
fn a_member_fetches_only_what_has_changed_or_was_damaged() {
    let ((mut log, [mut behind, _]), mut source) = (large_and_changed(), Member::new(5));
    // Even if the changes have been merged with the rest.
    log.drain(3000..);
    log.extend((0..30).map(|number| (key(number * 99), Some(Bytes::new()))));
    for end in [3000, 3030] {
        source.apply(&log, end);
        source.flush();
    }
    source.manifest.table_mut(ID).live_bytes = 0;
    while source.merge() {}
    assert!(behind.fetch(&source, &mut behind.own_copy(), usize::MAX) < 8000);
    let (mut copy, (file, bytes)) = (behind.own_copy(), behind.manifest.files().next().unwrap());
    copy.drop_file(file);
    assert!(behind.fetch(&source, &mut copy, usize::MAX) < 2 * bytes as usize);
    behind.assert_has(&log);
    assert!(Member::new(3).fetch(&source, &mut PartialCopy::default(), usize::MAX) > 150_000);
}

#[test]
fn a_change_that_is_undone_during_a_flush_still_reaches_a_member_that_has_only_its_first_half() {
    for undone in [None, Some(Bytes::new())] {
        let changed = if undone.is_none() { Some(Bytes::new()) } else { None };
        let mut log = large_and_changed().0;
        log.extend([undone.clone(), changed, undone].map(|value| (key(7), value)));
        let [mut source, mut behind] = large_and_changed().1;
        source.apply(&log, log.len() - 2);
        source.flush_while(Flush::add, |source| source.apply(&log, log.len()));
        source.flush();
        behind.apply(&log, log.len() - 1);
        behind.flush();
        behind.fetch(&source, &mut behind.own_copy(), usize::MAX);
        behind.assert_has(&log);
    }
}

#[test]
fn a_copy_of_another_history_is_not_built_on() {
    let (log, [_, mut source]) = large_and_changed();
    let mut other = Member::new(4);
    other.apply(&random_log(&mut Rng::with_seed(9), 3020, 5000), 3020);
    other.flush();
    source.manifest.history = 3025;
    other.fetch(&source, &mut other.own_copy(), usize::MAX);
    other.assert_has(&log);
}

#[test]
fn no_flipped_bit_changes_what_is_read_unnoticed() {
    let (log, mut member) = (random_log(&mut Rng::with_seed(1), 40, 30), Member::new(1));
    member.apply(&log, 40);
    member.flush();
    let (file, bytes) = member.manifest.files().next().unwrap();
    for bit in 0..bytes as usize * 8 {
        let flip =
            || member.disk.lock().unwrap().bytes_mut(&file.to_string()).unwrap()[bit / 8] ^= 1 << (bit % 8);
        flip();
        member.table.prefetch((0..bit as u32 % 3).map(key));
        for (key, value) in state_after(&log) {
            assert!(member.table.get(&key).is_none_or(|found| found == value), "bit {bit}");
        }
        assert_eq!(member.reader.take_damage().map(|damage| damage.file), Some(file), "bit {bit}");
        flip();
    }
}

#[test]
fn deleted_records_give_their_space_back_and_a_merge_needs_little_room() {
    let (mut log, [_, mut member]) = large_and_changed();
    log.extend((0..3000).filter(|number| number % 3 > 0).map(|number| (key(number), None)));
    member.apply(&log, log.len());
    assert!(member.table.has_shrunk());
    member.flush();
    let used_bytes = |member: &Member| member.disk.lock().unwrap().used_bytes();
    let (before, room) = (used_bytes(&member), Merge::room_needed(&member.manifest, TUNING));
    while member.merge() {
        assert!(used_bytes(&member) <= before + room && room < before / 10);
    }
    assert!(used_bytes(&member) < before / 3);
    member.assert_has(&log);
}

#[test]
fn runs_that_expire_stay_few_and_are_dropped_whole() {
    let log = Vec::from_iter((0..20_000).map(|number| (key(number), Some(Bytes::new()))));
    let mut member = Member::new(1);
    for now in 1..=1000 {
        member.apply(&log, now * 20);
        member.flush_while(|flush, table| flush.add_expiring(table, 200, now as u64), |_| {});
        while member.merge() {}
        assert!(member.manifest.tables[&ID].runs.len() < 16);
        assert!(member.table.get(&key(now.saturating_sub(200) as u32 * 20)).is_some());
    }
    assert!(member.table.scan(KeyRange::default()).count() <= 250 * 20);
}

#[test]
fn the_middle_key_halves_a_range_wherever_its_records_are() {
    let log =
        Vec::from_iter((0..3000).map(|it| (key(1000 + it * 7 % 3000), Some(Bytes::from_static(&[0; 20])))));
    for in_files in [0, 1500, 3000] {
        let mut member = Member::new(1);
        assert_eq!(member.table.middle_key(&KeyRange::default()), None);
        member.run(&log, in_files);
        member.apply(&log, log.len());
        for (start, middle) in [(1000, 2500), (3000, 3500)] {
            let found = member.table.middle_key(&KeyRange::starting_at(key(start))).unwrap();
            assert!((key(middle - 100)..key(middle + 100)).contains(&found), "{in_files}: {found:?}");
        }
    }
}

#[test]
fn a_copy_never_joins_the_parts_that_two_members_have_of_one_value() {
    let keys =
        |value| [key(value)].into_iter().chain((0..9).map(move |it| part::part_key(&key(value), it).into()));
    for seed in 0..40 {
        let mut members = [0, 1, 2].map(|index| Member::new(3 * seed + index));
        for (index, member) in members.iter_mut().enumerate() {
            let encoding = Bytes::from(vec![index as u8; 40 + index]);
            let log = Vec::from_iter((10..50).flat_map(keys).map(|key| (key, Some(encoding.clone()))));
            for end in (100..=log.len()).step_by(100) {
                member.apply(&log, end);
                member.flush();
                member.merge();
            }
        }
        let [damaged, sources @ ..] = &mut members;
        let mut copy = damaged.own_copy();
        for _ in 0..2 {
            copy.drop_file(damaged.rng.choice(Vec::from_iter(copy.manifest().files())).unwrap().0);
        }
        damaged.fetch(&sources[0], &mut copy, seed as usize % 12);
        damaged.fetch(&sources[1], &mut copy, usize::MAX);
        for value in 10..50 {
            assert!(
                keys(value).all(|it| damaged.table.get(&it) == damaged.table.get(&key(value))),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn on_a_full_disk_a_few_deletes_give_their_space_back_and_deleting_all_needs_no_room() {
    let (mut member, value) = (Member::new(1), Bytes::from_static(&[0; 100]));
    let log =
        [Some(value), None].map(|value| Vec::from_iter((0..500).map(|it| (key(it), value.clone())))).concat();
    let stored_after = |member: &mut Member, end| {
        member.apply(&log, end);
        member.flush();
        while member.merge() {}
        member.manifest.file_bytes()
    };
    let whole = stored_after(&mut member, 500);
    assert!(stored_after(&mut member, 525) > whole);
    member.policy.is_short_of_room = true;
    assert!(stored_after(&mut member, 550) < whole * 15 / 16);
    member.apply(&log, log.len());
    member.flush();
    assert_eq!(Merge::plan(&member.manifest, TUNING, member.policy).unwrap().bytes(), 0);
}
