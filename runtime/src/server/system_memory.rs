//! How much memory a peer may count on.

use std::{fs, path::Path};

/// For a system that does not tell.
const ASSUMED_BYTES: u64 = 4 << 30;

/// What the machine has, or the cgroup of this process if that is less.
pub(super) fn available_bytes() -> u64 {
    limit_under(Path::new("/")).unwrap_or(ASSUMED_BYTES)
}

fn limit_under(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let machine = read("proc/meminfo".as_ref()).lines().find_map(|line| {
        line.strip_prefix("MemTotal:")?
            .trim()
            .strip_suffix("kB")?
            .trim()
            .parse::<u64>()
            .ok()?
            .checked_mul(1024)
    });
    let mut limits = Vec::from_iter(machine);
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (folder, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|it| it == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        // Any group above may have the limit. In a container, only the topmost is there at all.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        limits.extend(
            groups.filter_map(|group| {
                read(&Path::new(folder).join(group).join(file)).trim().parse::<u64>().ok()
            }),
        );
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().map(|(path, text)| (root.path().join(path), text)) {
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
        }
        limit_under(root.path())
    }

    #[test]
    fn the_least_limit_counts() {
        let machine = ("proc/meminfo", "MemTotal:       8 kB\nMemFree: 1 kB\n");
        assert_eq!([limit_with(&[]), limit_with(&[machine])], [None, Some(8192)]);
        let (own, parent) =
            (("sys/fs/cgroup/a/b/memory.max", "max\n"), ("sys/fs/cgroup/a/memory.max", "5000\n"));
        assert_eq!(limit_with(&[machine, ("proc/self/cgroup", "0::/a/b\n"), own]), Some(8192));
        assert_eq!(limit_with(&[machine, ("proc/self/cgroup", "0::/a/b\n"), own, parent]), Some(5000));
        let container = ("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n");
        assert_eq!(
            limit_with(&[machine, ("proc/self/cgroup", "4:cpu,memory:/docker/1\n"), container]),
            Some(3000)
        );
    }
}
