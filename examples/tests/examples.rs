//! Runs each example as a user would.
#![cfg(test)]

use std::{fs, path::Path, process::Command};

fn printed(program: &str) -> String {
    let output = Command::new(program).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn counter() {
    assert_eq!(printed(env!("CARGO_BIN_EXE_counter")), "3\n");
}

#[test]
fn bank() {
    assert_eq!(
        printed(env!("CARGO_BIN_EXE_bank")),
        "Err(Refused(Overdrawn))\nsavings: 50\nrent: 30\nfood: 20\n"
    );
}

#[test]
fn job_queue() {
    let expected = "webhook: 503 Busy, repeat of the first: false\nwebhook: 200 OK, repeat of the first: true\ndelivered: true\n";
    assert_eq!(printed(env!("CARGO_BIN_EXE_job_queue")), expected);
}

#[test]
fn the_tutorial_shows_exactly_the_files_that_are_compiled() {
    let examples = Path::new(env!("CARGO_MANIFEST_DIR"));
    let tutorial = fs::read_to_string(examples.join("../docs/tutorial.md")).unwrap();
    let files = ["src/lib.rs", "src/main.rs", "examples/buy.rs", "tests/faults.rs"];
    for file in files {
        let code = fs::read_to_string(examples.join("tutorial").join(file)).unwrap();
        assert!(tutorial.contains(&format!("`{file}`:\n\n```rust\n{code}```")), "{file}");
    }
    assert_eq!(tutorial.matches("```rust").count(), files.len());
}
