//! Short trials on loopback, which need no root.

#[cfg(test)]
fn soak(arguments: &[&str]) -> (bool, String) {
    let output =
        std::process::Command::new(env!("CARGO_BIN_EXE_momonga-soak")).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

#[cfg(test)]
fn assert_passes(arguments: &[&str]) {
    let (has_succeeded, printed) = soak(arguments);
    assert!(has_succeeded && printed.contains("PASSED"), "{printed}");
}

#[test]
fn real_processes_that_are_killed_frozen_and_damaged_lose_nothing() {
    assert_passes(&["faults", "--for", "20s"]);
}

#[test]
fn a_trial_in_which_no_write_is_acknowledged_fails() {
    let (has_succeeded, printed) = soak(&["faults", "--for", "0s"]);
    assert!(!has_succeeded && printed.contains("only 0 writes were acknowledged"), "{printed}");
}

#[test]
fn nine_peers_lose_one_of_three_zones_under_load_lose_nothing_and_heal() {
    assert_passes(&["crowd", "--peers", "9"]);
}

#[test]
fn a_bank_is_scaled_under_transfers_and_kills_and_no_call_fails() {
    assert_passes(&["size", "split"]);
}

#[test]
fn the_experiments_pass_on_small_networks() {
    let charts = tempfile::tempdir().unwrap();
    assert_passes(&["scale", "--small", "--charts", charts.path().to_str().unwrap()]);
    assert_eq!(std::fs::read_dir(&charts).unwrap().count(), 8);
}
