//! The command `demo`.

use std::{
    fs,
    io::{BufRead, BufReader, Read},
    process::Stdio,
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::{momonga, outcome};

#[test]
fn the_demo_passes_in_plain_lines_and_leaves_no_file() {
    let temporary = TempDir::new().unwrap();
    let printed = outcome(momonga(&["demo", "--seed", "1"]).env("TMPDIR", temporary.path())).unwrap();
    assert!(printed.contains("PASSED") && !printed.contains('\x1b'), "{printed}");
    assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
}

#[test]
fn an_interrupted_demo_leaves_no_file_and_no_peer_not_even_a_frozen_one() {
    let temporary = TempDir::new().unwrap();
    let mut command = momonga(&["demo"]);
    let mut demo = command
        .env("TMPDIR", temporary.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert!(
        BufReader::new(demo.stdout.take().unwrap()).lines().any(|line| line.unwrap().contains("Freezing"))
    );
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    // The peers share this pipe, so it ends only when the last of them has.
    let mut errors = String::new();
    demo.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
    assert!(!demo.wait().unwrap().success() && errors.contains("interrupted"));
    assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
}
