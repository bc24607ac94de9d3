//! Golden logs: stored entries, and digests of the answers and states that they must yield in every later build.
//!
//! If one of these tests fails, the rules of replay have changed, and a peer would rewrite its history at its next
//! start. Undo the change, or make it only for a new format. See "Stored formats" in `docs/testing.md`.

mod file;
mod puppet;
mod recorder;
mod replayer;
mod rewording;
mod stories;

use std::{fs, path::PathBuf};

use momonga_base::Format;

use self::{
    recorder::Recorder,
    replayer::{ReplayOptions, replay},
};

/// The format that is not released yet. When it is, raise this, so that nothing can rewrite its logs.
const DRAFT: Format = Format(2);

fn path(format: Format, name: &str, extension: &str) -> PathBuf {
    format!("{}/golden/v{format}/{name}.{extension}", env!("CARGO_MANIFEST_DIR")).into()
}

/// The second replay goes through snapshots, and from format 2 has other texts for the actor's errors.
fn assert_replayed_alike(format: Format, name: &str) {
    let records = file::read(&fs::read(path(format, name, "log")).unwrap());
    let recorded = fs::read_to_string(path(format, name, "txt")).unwrap();
    let keeps_texts = format == Format::FIRST;
    for reloads in [false, true] {
        let options = ReplayOptions { keeps_texts, reloads, rewords: reloads && !keeps_texts };
        let found = replay(&records, options);
        let changed: Vec<_> = found.iter().zip(recorded.lines()).filter(|(found, it)| found != it).collect();
        assert!(changed.is_empty(), "with {options:?}, found and recorded: {changed:#?}");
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

#[test]
fn calls_of_format_2() {
    assert_replayed_alike(Format::SECOND, "calls");
}

#[test]
fn limits_of_format_2() {
    assert_replayed_alike(Format::SECOND, "limits");
}

#[test]
fn modules_of_format_2() {
    assert_replayed_alike(Format::SECOND, "modules");
}

#[test]
#[ignore = "it rewrites the logs of the format that is still a draft"]
fn record_the_draft() {
    assert!(DRAFT.is_known(), "all formats are released, and their logs never change");
    for (name, story) in stories::ALL {
        let mut recorder = Recorder::new(DRAFT);
        story(&mut recorder);
        recorder.confirm();
        fs::create_dir_all(path(DRAFT, name, "log").parent().unwrap()).unwrap();
        fs::write(path(DRAFT, name, "log"), file::write(&recorder.records)).unwrap();
        fs::write(path(DRAFT, name, "txt"), recorder.replayer.lines.join("\n") + "\n").unwrap();
    }
}
