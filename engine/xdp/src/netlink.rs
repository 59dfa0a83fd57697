//! Reads the kernel's tables of links, routes, rules and neighbours (rtnetlink), and hears when they
//! change.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, send,
    socket,
};

const HEAD_BYTES: usize = 16;
/// A router with the whole Internet's table is better served by the kernel.
const MOST_ENTRIES: usize = 65_536;
/// Links, neighbours, and each family's routes and rules.
const GROUPS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
];

/// One entry of a table: a fixed head, and then attributes.
pub struct Entry {
    pub head: Vec<u8>,
    attributes: Vec<u8>,
}

impl Entry {
    pub fn get(&self, kind: u16) -> Option<&[u8]> {
        attribute(&self.attributes, kind)
    }

    pub fn number(&self, kind: u16) -> Option<u32> {
        number(self.get(kind)?)
    }
}

pub fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let &[a, b, c, d] = attributes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(4..length)?;
        if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

fn open() -> nix::Result<OwnedFd> {
    socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )
}

/// The table that `request` asks for, whose entries have heads of `head_bytes`.
pub fn dump(request: u16, head_bytes: usize) -> Result<Vec<Entry>> {
    let (socket, mut buffer, mut entries) = (open()?, vec![0; 1 << 16], Vec::new());
    let (length, flags) =
        ((HEAD_BYTES + head_bytes) as u32, (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16);
    let question = [
        &length.to_ne_bytes()[..],
        &request.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &vec![0; 8 + head_bytes],
    ];
    send(socket.as_raw_fd(), &question.concat(), MsgFlags::empty())?;
    loop {
        let length = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut rest = &buffer[..length];
        while let Some(length) = number(rest).map(|length| length as usize) {
            let Some(body) = rest.get(HEAD_BYTES..length) else { bail!("a message was cut short") };
            match u16::from_ne_bytes([rest[4], rest[5]]).into() {
                libc::NLMSG_DONE => return Ok(entries),
                libc::NLMSG_ERROR => bail!(Errno::from_raw(-(number(body).unwrap_or(0) as i32))),
                _ => entries.extend(body.split_at_checked(head_bytes).map(|(head, attributes)| {
                    Entry { head: head.to_vec(), attributes: attributes.to_vec() }
                })),
            }
            ensure!(entries.len() <= MOST_ENTRIES, "a table has more than {MOST_ENTRIES} entries");
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

pub struct Changes(OwnedFd);

impl Changes {
    pub fn subscribe() -> nix::Result<Self> {
        let (socket, groups) =
            (open()?, GROUPS.iter().fold(0, |all, group| all | 1 << (group - 1)));
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups)).map(|()| Self(socket))
    }

    /// Returns when anything has changed since the last call. An error means that too much has.
    pub fn wait(&self) {
        let mut flags = MsgFlags::empty();
        while recv(self.0.as_raw_fd(), &mut [0], flags).is_ok() {
            flags = MsgFlags::MSG_DONTWAIT;
        }
    }
}
