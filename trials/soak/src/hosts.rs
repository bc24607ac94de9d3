//! Where peers run: at loopback addresses, or each in a network namespace of its own.

use std::{env, ffi::OsStr, os::unix::process::CommandExt, path::Path, process};

use crate::Failure;

const INSIDE: &str = "SOAK_HAS_NAMESPACES";
pub const PEER_PORT: u16 = 7400;

#[derive(Clone, Copy)]
pub enum Hosts {
    /// With two bytes of the addresses, from the process id, so that runs side by side do not meet.
    Loopback([u8; 2]),
    Namespaces,
}

/// Starts this program again, cut off from the machine's network and mounts. All that it sets up goes with it.
pub fn enter_own_namespaces() -> Result<(), Failure> {
    if env::var_os(INSIDE).is_some() {
        return Ok(());
    }
    let mut unshare = process::Command::new("unshare");
    unshare.args(["--net", "--mount"]).arg(env::current_exe()?).args(env::args_os().skip(1));
    Err(format!("cannot run unshare: {}", unshare.env(INSIDE, "1").exec()).into())
}

pub fn run(program: &str, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<(), Failure> {
    let mut command = process::Command::new(program);
    let output =
        command.args(arguments).output().map_err(|cause| format!("cannot run {program}: {cause}"))?;
    if output.status.success() {
        Ok(())
    } else {
        Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr)).into())
    }
}

fn ip(line: &str) -> Result<(), Failure> {
    run("ip", line.split(' '))
}

pub fn mount_small_disk(path: &Path, bytes: usize) -> Result<(), Failure> {
    std::fs::create_dir_all(path)?;
    run("mount", ["-t", "tmpfs", "-o", &format!("size={bytes}"), "tmpfs", &path.to_string_lossy()])
}

impl Hosts {
    pub fn loopback() -> Self {
        let [a, b, c, _] = process::id().to_le_bytes();
        Self::Loopback([b ^ c.rotate_left(2), a])
    }

    /// Joins so many namespaces by a bridge, on which this process has an address too.
    pub fn namespaces(count: usize) -> Result<Self, Failure> {
        mount_small_disk(Path::new("/run/netns"), 1 << 20)?;
        ["link add hub type bridge", "address add 10.77.0.254/24 dev hub", "link set hub up"]
            .into_iter()
            .try_for_each(ip)?;
        for host in 0..count {
            ip(&format!("netns add host{host}"))?;
            ip(&format!("link add port{host} type veth peer name eth0 netns host{host}"))?;
            ip(&format!("link set port{host} master hub up"))?;
            ip(&format!("-n host{host} address add {}/24 dev eth0", Self::Namespaces.address(host)))?;
            ip(&format!("-n host{host} link set eth0 up"))?;
            ip(&format!("-n host{host} link set lo up"))?;
        }
        Ok(Self::Namespaces)
    }

    pub fn address(self, host: usize) -> String {
        match self {
            Self::Loopback([a, b]) => format!("127.{a}.{b}.{}", host + 2),
            Self::Namespaces => format!("10.77.0.{}", host + 1),
        }
    }

    /// This program, on a host.
    pub fn command(self, host: usize) -> Result<tokio::process::Command, Failure> {
        let mut command = tokio::process::Command::new(env::current_exe()?);
        if let Self::Namespaces = self {
            command = tokio::process::Command::new("ip");
            command.args(["netns", "exec", &format!("host{host}")]).arg(env::current_exe()?);
        }
        Ok(command)
    }

    /// Has a host drop those packets from `others` that match an nftables `condition`, until [`Hosts::mend`].
    pub fn drop_packets(self, host: usize, others: &[usize], condition: &str) -> Result<(), Failure> {
        let sources: Vec<_> = others.iter().map(|other| self.address(*other)).collect();
        let rule = format!("ip saddr {{ {} }} {condition} drop", sources.join(", "));
        nft(
            host,
            &format!("table inet cut {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}"),
        )
    }

    pub fn mend(self, host: usize) -> Result<(), Failure> {
        if let Self::Namespaces = self { nft(host, "flush ruleset") } else { Ok(()) }
    }
}

fn nft(host: usize, script: &str) -> Result<(), Failure> {
    run("ip", ["netns", "exec", &format!("host{host}"), "nft", script])
}
