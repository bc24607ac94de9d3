//! Addresses as users give them, and the binding of ports.

use std::{io, net::IpAddr, sync::Arc};

use tokio::net::TcpListener;

use crate::net::error::PeerError;

const MAX_BYTES: usize = 300;

pub(crate) fn is_valid(address: &str) -> bool {
    let is_plain =
        |text: &str, extra: &str| text.chars().all(|it| it.is_ascii_alphanumeric() || extra.contains(it));
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(ipv6) => is_plain(ipv6, ":.%"),
        None => !host.is_empty() && is_plain(host, ".-_"),
    };
    address.len() <= MAX_BYTES
        && address.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok())
}

/// `host` is as in a URL.
pub(crate) fn is_loopback(host: &str) -> bool {
    let host = host.trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

pub(crate) fn check(flag: &str, address: &str) -> Result<Arc<str>, PeerError> {
    if is_valid(address.trim()) {
        return Ok(address.trim().into());
    }
    // A ticket that was given to the wrong flag must not end up in a log.
    let shown = if address.contains('@') { "its value".to_owned() } else { format!("{address:?}") };
    Err(PeerError(format!(
        "{flag}: {shown} is not an address; write HOST:PORT, such as 127.0.0.1:7400 or [::1]:7400"
    )))
}

pub(crate) async fn bind(flag: &str, address: &str) -> Result<TcpListener, PeerError> {
    let address = check(flag, address)?;
    TcpListener::bind(&*address).await.map_err(|cause| {
        PeerError(match cause.kind() {
            io::ErrorKind::AddrInUse => {
                format!("the port of {address} is in use; stop the program that has it, or choose another with {flag}")
            }
            io::ErrorKind::PermissionDenied => {
                format!("this user may not listen on {address}; choose a port above 1023 with {flag}")
            }
            _ => format!("cannot listen on {address}: {cause}; choose an address of this machine with {flag}"),
        })
    })
}

pub(crate) fn advertised(listener: &TcpListener, given: Option<&str>) -> Result<Arc<str>, PeerError> {
    match (given, listener.local_addr()) {
        (Some(address), _) => check("--advertise", address).and_then(|address| {
            if address.ends_with(":0") {
                return Err(PeerError(format!(
                    "--advertise: nobody can connect to {address}; give the host and the port at which other peers reach this one"
                )));
            }
            Ok(address)
        }),
        (None, Ok(address)) if !address.ip().is_unspecified() => Ok(address.to_string().into()),
        (None, _) => Err(PeerError(
            "--listen names every interface, which other peers cannot connect to; add --advertise HOST:PORT"
                .to_owned(),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_ip_versions_are_addresses() {
        for address in ["127.0.0.1:7400", "[::1]:0", "peer-1.example.org:80"] {
            assert!(is_valid(address), "{address}");
        }
        for address in ["", "7400", ":7400", "host", "host:70000", "::1:7400", "http://host:1", "a\nb:1"] {
            assert!(!is_valid(address), "{address}");
        }
    }
}
