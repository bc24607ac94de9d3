//! Runs each example as a user would.
#![cfg(test)]

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn embedded() {
    let printed = stdout(&mut Command::new(env!("CARGO_BIN_EXE_embedded")));
    assert_eq!(printed, "with three peers: 1\nwithout the founder: 2\n");
}

#[test]
fn own_actor() {
    let folder = tempfile::tempdir().unwrap();
    let program = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_own_actor"));
        command.args(arguments).env("MOMONGA_DATA", folder.path());
        command
    };
    stdout(&mut program(&["init"]));
    let mut start =
        program(&["start", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--stop-with-stdin"]);
    let mut peer = start.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(peer.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let run =
        |arguments: &[&str]| stdout(program(arguments).env("MOMONGA_URL", line.rsplit(' ').next().unwrap()));

    run(&["deploy", "polls", "--actor", "poll"]);
    assert_eq!(run(&["call", "polls/lunch", "vote", r#"{"choice": "soba"}"#]), "1\n");
    assert_eq!(run(&["call", "polls/lunch", "results"]), "{\"soba\":1}\n");
    assert!(peer.wait().unwrap().success());
}
