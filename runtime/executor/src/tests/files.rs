//! Actors and timers that are in files, and snapshots that are taken while calls go on.

use momonga_base::disk::Disk;
use momonga_model::{
    Index, IndexStatus,
    change::ShardChange,
    code::Code,
    inspection::Inspection,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest},
};
use serde::Deserialize;

use crate::{
    settings::ExecutorSettings,
    tests::{
        code::{CodeBuilder, NoArguments, counter},
        harness::TestShard,
    },
};

#[derive(Deserialize)]
struct Length {
    length: usize,
}

/// The calls are small, so most writes to a large one are deferred.
fn text() -> Code {
    CodeBuilder::<String>::new()
        .method("resize", |text, Length { length }| *text = "x".repeat(length))
        .method("grow", |text, NoArguments {}| {
            text.push('x');
            text.len()
        })
        .build()
}

fn resize(tested: &mut TestShard, key: usize, length: usize) {
    tested.call_with(&key.to_string(), "resize", &format!(r#"{{"length": {length}}}"#)).unwrap();
}

fn assert_lengths(tested: &mut TestShard, lengths: &mut [usize]) {
    for (key, length) in lengths.iter_mut().enumerate() {
        *length += 1;
        assert_eq!(tested.call_key(&key.to_string(), "grow").unwrap(), length.to_string(), "actor {key}");
    }
}

#[test]
fn members_whose_records_differ_in_size_index_the_same_actors_with_each_entry() {
    let indexed_after_one_step = |saves_records: bool| {
        let mut code = CodeBuilder::<String>::new()
            .method("resize", |text, Length { length }| *text = "x".repeat(length))
            .method("length", |text, NoArguments {}| text.len())
            .build();
        code.methods.iter_mut().for_each(|method| method.writes = method.name != "length");
        let mut tested = TestShard::new([code], 1, ExecutorSettings::default()).in_format_2();
        for key in 0..10 {
            resize(&mut tested, key, 200_000);
            resize(&mut tested, key, 3000);
        }
        (10..300).for_each(|key| resize(&mut tested, key, 1));
        if saves_records {
            tested.reload();
        }
        tested.change(ShardChange::AddIndex(Index::new("length", "length"))).unwrap();
        tested.apply(vec![], None);
        let operation = ShardOperation::Inspect(Inspection::Indexes);
        let request =
            ShardRequest { attempt: AttemptId { call: 0, count: 1 }, since: 0, as_read: true, operation };
        let Ok(CallResult::Done(Ok(json))) = tested.shard.read(&request, 0, &mut 0) else {
            panic!("no answer")
        };
        serde_json::from_slice::<[IndexStatus; 1]>(&json).unwrap()[0].actors
    };
    assert_eq!([false, true].map(indexed_after_one_step), [256; 2]);
}

#[test]
fn from_format_2_a_large_actor_stays_decoded_through_far_more_calls_than_it_weighs() {
    let calls_until_evicted = |mut tested: TestShard| {
        resize(&mut tested, 0, 5000);
        let call_another = |_: &usize| {
            resize(&mut tested, 1, 1);
            !tested.shard.has_decoded_actors()
        };
        (1..1_000_000).find(call_another).unwrap()
    };
    let new = || TestShard::new([text()], 1, ExecutorSettings::default());
    assert!(calls_until_evicted(new().in_format_2()) > 100 * calls_until_evicted(new()));
}

#[test]
fn a_snapshot_shows_each_actor_as_it_was_whatever_its_size_and_whatever_is_written_meanwhile() {
    // Around the limit of a small actor, and those of one and of two records.
    let sizes = [0, 5, 2040, 3000, (256 << 10) - 12, (512 << 10) - 12, 900_000];
    for seed in 0..12 {
        let (mut rng, mut lengths) = (fastrand::Rng::with_seed(seed), [0; 6]);
        let mut tested = TestShard::new([text()], 1, ExecutorSettings::default());
        tested = if seed % 3 > 0 { tested.in_format_2() } else { tested };
        let mut write_at_random = |tested: &mut TestShard, lengths: &mut [usize; 6]| {
            for key in (0..4).map(|_| rng.usize(..6)).collect::<Vec<_>>() {
                lengths[key] = sizes[rng.usize(..sizes.len())] + rng.usize(..3);
                resize(tested, key, lengths[key]);
            }
            assert_lengths(tested, &mut lengths[..rng.usize(..6)]);
        };
        for round in 0..10 {
            write_at_random(&mut tested, &mut lengths);
            tested.begin_snapshot();
            let at_snapshot = lengths;
            write_at_random(&mut tested, &mut lengths);
            let (manifest, chunks) = tested.finish_snapshot();
            if round % 2 == 0 {
                tested.shard.use_manifest(manifest);
            } else {
                tested.load(manifest, &chunks);
                lengths = at_snapshot;
            }
            assert_lengths(&mut tested, &mut lengths);
        }
    }
}

#[test]
fn a_flush_frees_the_memory_and_the_snapshot_does_not_grow_with_the_state() {
    let mut tested = TestShard::new([text()], 1, ExecutorSettings::default()).in_format_2();
    (0..200).for_each(|key| resize(&mut tested, key, 100_000));
    assert!(tested.shard.summary().size.memtable_bytes > 20_000_000);
    tested.begin_snapshot();
    let (manifest, chunks) = tested.finish_snapshot();
    tested.shard.use_manifest(manifest);
    assert_eq!(tested.shard.summary().size.memtable_bytes, 0);
    assert!(chunks.concat().len() < 1000 && tested.shard.summary().size.bytes > 20_000_000);

    let before = tested.disk.lock().unwrap().used_bytes();
    assert_lengths(&mut tested, &mut [100_000; 2]);
    tested.reload();
    assert!((200_000..210_000).contains(&(tested.disk.lock().unwrap().used_bytes() - before)));
}

#[test]
fn decoded_actors_stay_within_their_budget() {
    let mut tested = TestShard::new([text()], 1, ExecutorSettings::default()).in_format_2();
    (0..50).for_each(|key| resize(&mut tested, key, 100_000));
    tested.reload();
    assert_lengths(&mut tested, &mut [100_000; 50]);
    // The budget is 1 MiB, and each counts twice. The others have gone to the memtable.
    assert!(tested.shard.summary().size.memtable_bytes > 44 * 100_000);
}

#[test]
fn thousands_of_timers_in_files_fire_once_each() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default()).in_format_2();
    for number in 0..3000_u64 {
        tested.stamp = number / 10;
        tested.call_key(&(number * 7 % 3000).to_string(), "start").unwrap();
    }
    for (stamp, next_timer) in [(1000, 1001), (1100, 1101), (1200, 1201), (1299, 2000)] {
        tested.reload();
        tested.stamp = stamp;
        tested.apply(vec![], None);
        assert_eq!(tested.shard.summary().next_timer, Some(next_timer));
    }
    assert!((0..3000).all(|key| tested.call_key(&key.to_string(), "add").unwrap() == "2"));
}

#[test]
fn a_read_of_a_file_that_is_gone_is_reported() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default()).in_format_2();
    tested.call("add", "").unwrap();
    tested.reload();
    let (file, _) = tested.shard.summary().manifest.files().next().unwrap();
    tested.disk.lock().unwrap().remove(&file.to_string()).unwrap();
    tested.call("add", "").unwrap();
    assert_eq!(tested.resources.reader.take_damage().unwrap().file, file);
}
