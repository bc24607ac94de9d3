//! `dev` in a program that has only its own actors.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

#[test]
fn dev_runs_without_the_built_in_actors() {
    let mut dev = Command::new(env!("CARGO_BIN_EXE_theatre"));
    dev.args(["dev", "--peers", "1", "--http", "127.0.0.1:0", "--stop-with-stdin"]).env_clear();
    let mut dev = dev.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(dev.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let url = line.rsplit(' ').next().unwrap();
    let deploy = Command::new(env!("CARGO_BIN_EXE_theatre"))
        .args(["deploy", "shows", "--actor", "show", "--url", url])
        .status();
    assert!(dev.wait().unwrap().success() && deploy.unwrap().success());
}
