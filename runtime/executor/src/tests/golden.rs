//! Golden logs: stored entries, and digests of the answers and states that they must yield in every later build.
//!
//! If one of these tests fails, the rules of replay have changed, and a peer would rewrite its history at its next
//! start. Undo the change, or make it only for a new format. See "Stored formats" in `docs/testing.md`.

mod file;
mod puppet;
mod recorder;
mod replayer;
mod stories;

use std::{fs, path::PathBuf};

use momonga_base::Format;

use self::{recorder::Recorder, replayer::Replayer};

fn path(format: Format, name: &str, extension: &str) -> PathBuf {
    format!("{}/golden/v{format}/{name}.{extension}", env!("CARGO_MANIFEST_DIR")).into()
}

/// With `reloads`, the shard goes on from its snapshot after each check.
fn replay(format: Format, name: &str, reloads: bool) -> Vec<String> {
    let mut replayer = Replayer::new(format, reloads);
    file::read(&fs::read(path(format, name, "log")).unwrap()).iter().for_each(|it| _ = replayer.replay(it));
    replayer.lines
}

fn assert_replayed_alike(format: Format, name: &str) {
    let recorded = fs::read_to_string(path(format, name, "txt")).unwrap();
    for reloads in [false, true] {
        let found = replay(format, name, reloads);
        let changed: Vec<_> = found.iter().zip(recorded.lines()).filter(|(found, it)| found != it).collect();
        assert!(changed.is_empty(), "found, and recorded (reloads: {reloads}): {changed:#?}");
        assert_eq!(found.len(), recorded.lines().count());
    }
}

#[test]
fn calls_of_format_1() {
    assert_replayed_alike(Format::FIRST, "calls");
}

#[test]
fn limits_of_format_1() {
    assert_replayed_alike(Format::FIRST, "limits");
}

#[test]
fn modules_of_format_1() {
    assert_replayed_alike(Format::FIRST, "modules");
}

/// Once the format is released, point this at the next one.
#[test]
#[ignore = "it rewrites the logs of the format that is still a draft"]
fn record_the_draft() {
    const DRAFT: Format = Format::FIRST;
    std::thread::scope(|scope| {
        for (name, story) in stories::ALL {
            scope.spawn(move || {
                let mut recorder = Recorder::new(DRAFT);
                story(&mut recorder);
                fs::write(path(DRAFT, name, "log"), file::write(&recorder.records)).unwrap();
                fs::write(path(DRAFT, name, "txt"), replay(DRAFT, name, false).join("\n") + "\n").unwrap();
            });
        }
    });
}
