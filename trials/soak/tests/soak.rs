//! Short trials on loopback, which need no root.

#[cfg(test)]
fn assert_passes(arguments: &[&str]) {
    let output =
        std::process::Command::new(env!("CARGO_BIN_EXE_momonga-soak")).args(arguments).output().unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && out.contains("PASSED"), "{out}{errors}");
}

#[test]
fn real_processes_that_are_killed_frozen_and_damaged_lose_nothing() {
    assert_passes(&["faults", "--for", "20s"]);
}

#[test]
fn nine_peers_lose_one_of_three_zones_under_load_lose_nothing_and_heal() {
    assert_passes(&["crowd", "--peers", "9"]);
}

#[test]
fn the_experiments_pass_on_small_networks() {
    let charts = tempfile::tempdir().unwrap();
    assert_passes(&["scale", "--small", "--charts", charts.path().to_str().unwrap()]);
    assert_eq!(std::fs::read_dir(&charts).unwrap().count(), 8);
}
