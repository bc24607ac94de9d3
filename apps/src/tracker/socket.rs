//! A UDP socket that answers from the address that a request was sent to.
//!
//! On a socket for every interface, the system would pick the source by its routes. Clients drop such a reply.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::SocketAddr,
    os::fd::AsRawFd,
};

use nix::{
    libc::{in_pktinfo, in6_pktinfo},
    sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt},
};
use tokio::{io::Interest, net::UdpSocket};

const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(super) struct ReplyingSocket(UdpSocket);

/// Who has sent a packet, and to which address of this machine.
pub(super) struct Origin {
    pub address: SocketAddr,
    local: Option<LocalAddress>,
}

/// An IPv6 socket reports an IPv4 address as a mapped one.
enum LocalAddress {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl ReplyingSocket {
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        // The system may grant less.
        _ = socket::setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES);
        match address {
            _ if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => socket::setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Origin)> {
        let receive = || {
            let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 64]);
            let message = socket::recvmsg::<SockaddrStorage>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            // Without an interface, the reply takes whichever route leads to the client.
            let local = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(LocalAddress::V4(in_pktinfo { ipi_ifindex: 0, ..info }))
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(LocalAddress::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
                }
                _ => None,
            });
            let address = message.address.and_then(|address| {
                let v4 = address.as_sockaddr_in().map(|it| SocketAddr::V4((*it).into()));
                v4.or(address.as_sockaddr_in6().map(|it| SocketAddr::V6((*it).into())))
            });
            Ok((message.bytes, Origin { address: address.ok_or(io::ErrorKind::InvalidData)?, local }))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    /// Never waits. A reply that finds no room is lost, like any packet.
    pub fn reply(&self, origin: &Origin, packet: &[u8]) {
        let control = origin.local.as_ref().map(|local| match local {
            LocalAddress::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            LocalAddress::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let (parts, to) = ([IoSlice::new(packet)], SockaddrStorage::from(origin.address));
        _ = socket::sendmsg(self.0.as_raw_fd(), &parts, control.as_slice(), MsgFlags::empty(), Some(&to));
    }
}
