//! A short soak on loopback, which needs no root.

#[test]
fn real_processes_that_are_killed_frozen_and_damaged_lose_nothing() {
    let mut soak = std::process::Command::new(env!("CARGO_BIN_EXE_momonga-soak"));
    let output = soak.args(["faults", "--for", "20s"]).output().unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && out.contains("PASSED"), "{out}{errors}");
}
