//! What a peer's process uses, and whether that stays level.

use std::{fs, path::Path};

use crate::Failure;

const MEBIBYTE: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    memory: u64,
    disk: u64,
    files: u64,
}

/// A field of `/proc/PID/status`, in bytes: `VmRSS` now, or `VmHWM` at its highest.
pub fn memory(process: u32, field: &str) -> Result<u64, Failure> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find(|line| line.starts_with(field));
    Ok(line.and_then(|line| line.split_whitespace().nth(1)).ok_or("a peer has ended")?.parse::<u64>()? << 10)
}

/// Neither frozen nor ended.
pub fn is_running(process: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    status.lines().any(|line| line.strip_prefix("State:\t").is_some_and(|it| it.starts_with(['R', 'S', 'D'])))
}

/// The processor time of all of a process's threads.
pub fn processor_nanos(process: u32) -> Result<u64, Failure> {
    fs::read_dir(format!("/proc/{process}/task"))?.try_fold(0, |sum, thread| {
        let counts = fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(sum + counts.split(' ').next().unwrap_or_default().parse::<u64>()?)
    })
}

impl Usage {
    pub fn measure(process: u32, data: &Path) -> Result<Self, Failure> {
        Ok(Self {
            memory: memory(process, "VmRSS")?,
            disk: fs::read_dir(data)?.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum(),
            files: fs::read_dir(format!("/proc/{process}/fd"))?.count() as u64,
        })
    }
}

/// A table row for each resource, with its peak in each third of the run. Also whether all are level.
pub fn report(samples: &[Usage]) -> (Vec<String>, bool) {
    let row = |name: &str, unit: u64, slack: u64, value: fn(&Usage) -> u64| {
        let [first, middle, last] = [0, 1, 2].map(|third| {
            let part = &samples[samples.len() * third / 3..samples.len() * (third + 1) / 3];
            part.iter().map(value).max().unwrap_or(0) / unit
        });
        // Steady growth from nothing would put the last peak half above the one before.
        let is_level = last <= first.max(middle) * 5 / 4 + slack;
        (
            format!("{name:<12}{first:>8}{middle:>8}{last:>8}{}", if is_level { "" } else { "  rising" }),
            is_level,
        )
    };
    let rows = [
        row("memory, MiB", MEBIBYTE, 4, |it| it.memory),
        row("disk, MiB", MEBIBYTE, 4, |it| it.disk),
        row("open files", 1, 4, |it| it.files),
    ];
    let is_level = rows.iter().all(|(_, is_level)| *is_level);
    (rows.into_iter().map(|(row, _)| row).collect(), is_level)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_is_noticed_and_a_saw_tooth_is_not() {
        let is_level = |usage: fn(u64) -> Usage| report(&(0..90).map(usage).collect::<Vec<_>>()).1;
        assert!(is_level(|second| Usage { disk: second % 20 * MEBIBYTE, ..Usage::default() }));
        assert!(!is_level(|second| Usage { memory: second * MEBIBYTE, ..Usage::default() }));
        assert!(!is_level(|second| Usage { files: 20 + second, ..Usage::default() }));
    }
}
