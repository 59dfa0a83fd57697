//! Ethernet frames that carry one UDP datagram, over IPv4 or IPv6.

use std::net::{IpAddr, SocketAddr};

pub const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];
pub const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xdd];
pub const UDP: u8 = 17;
pub const ETHERNET_BYTES: usize = 14;
const UDP_BYTES: usize = 8;
const HOP_LIMIT: u8 = 64;

pub type Mac = [u8; 6];

/// Where a datagram is from, and where it goes. Both are of one family.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Addresses {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Addresses {
    /// Where the payload starts.
    pub fn head_bytes(&self) -> usize {
        ETHERNET_BYTES + if self.source.is_ipv4() { 20 } else { 40 } + UDP_BYTES
    }
}

/// Fills in the head of a frame whose payload is in place. `macs` are the next hop's and our own.
/// Routers may fragment IPv4, and tell the datagrams apart by their `id`.
pub fn write_head(frame: &mut [u8], macs: [Mac; 2], addresses: Addresses, id: u16) {
    let Addresses { source, destination } = addresses;
    let (head, udp) = frame.split_at_mut(addresses.head_bytes() - UDP_BYTES);
    let (ethernet, ip) = head.split_at_mut(ETHERNET_BYTES);
    let length = udp.len() as u16;
    ethernet[..12].copy_from_slice(macs.as_flattened());
    let ips = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let ([a, b], [c, d]) = ((20 + length).to_be_bytes(), id.to_be_bytes());
            ethernet[12..].copy_from_slice(&ETHERTYPE_IPV4);
            ip[..12].copy_from_slice(&[0x45, 0, a, b, c, d, 0, 0, HOP_LIMIT, UDP, 0, 0]);
            ip[12..].copy_from_slice([from.octets(), to.octets()].as_flattened());
            let checksum = !fold(sum(ip));
            ip[10..12].copy_from_slice(&checksum.to_ne_bytes());
            &ip[12..]
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [a, b] = length.to_be_bytes();
            ethernet[12..].copy_from_slice(&ETHERTYPE_IPV6);
            ip[..8].copy_from_slice(&[0x60, 0, 0, 0, a, b, UDP, HOP_LIMIT]);
            ip[8..].copy_from_slice([from.octets(), to.octets()].as_flattened());
            &ip[8..]
        }
        _ => unreachable!("a datagram has one family"),
    };
    let fields = [source.port(), destination.port(), length, 0].map(u16::to_be_bytes);
    udp[..UDP_BYTES].copy_from_slice(fields.as_flattened());
    // A checksum of 0 would mean that there is none (RFC 768).
    let checksum = Some(!fold(pseudo_header(ips, length) + sum(udp))).filter(|&it| it != 0);
    udp[6..8].copy_from_slice(&checksum.unwrap_or(0xffff).to_ne_bytes());
}

/// Gives `None` for what the kernel would have dropped. The program has checked the protocols.
pub fn read(frame: &[u8]) -> Option<(Addresses, &[u8])> {
    let (ethernet, ip) = frame.split_at_checked(ETHERNET_BYTES)?;
    let is_v4 = ethernet[12..] == ETHERTYPE_IPV4;
    let (ip, rest) = ip.split_at_checked(if is_v4 { 20 } else { 40 })?;
    let number = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let (ips, room, from, to) = if is_v4 {
        let at = |at: usize| ip[at..].first_chunk::<4>().map(|&octets| IpAddr::from(octets));
        (
            &ip[12..],
            number(ip, 2).checked_sub(20).filter(|_| fold(sum(ip)) == 0xffff)?,
            at(12)?,
            at(16)?,
        )
    } else {
        let at = |at: usize| ip[at..].first_chunk::<16>().map(|&octets| IpAddr::from(octets));
        (&ip[8..], number(ip, 4), at(8)?, at(24)?)
    };
    let udp = rest.get(..room.into()).filter(|udp| udp.len() >= UDP_BYTES)?;
    let length = number(udp, 4);
    let udp = udp.get(..length.into()).filter(|udp| udp.len() >= UDP_BYTES)?;
    let (checksum, pseudo) = (u16::from_ne_bytes([udp[6], udp[7]]), pseudo_header(ips, length));
    // On a virtual link, a sender leaves the rest of the sum to a card that is not there.
    let is_sound =
        (is_v4 && checksum == 0) || checksum == fold(pseudo) || fold(pseudo + sum(udp)) == 0xffff;
    let (source, destination) = ((from, number(udp, 0)).into(), (to, number(udp, 2)).into());
    is_sound.then(|| (Addresses { source, destination }, &udp[UDP_BYTES..]))
}

fn pseudo_header(ips: &[u8], length: u16) -> u64 {
    sum(ips) + u64::from(u16::from(UDP).to_be()) + u64::from(length.to_be())
}

/// In this machine's byte order, which the result then has too (RFC 1071).
fn sum(bytes: &[u8]) -> u64 {
    let ((words, rest), mut last) = (bytes.as_chunks::<4>(), [0; 4]);
    last[..rest.len()].copy_from_slice(rest);
    let value = |&word: &[u8; 4]| u64::from(u32::from_ne_bytes(word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_read_as_it_was_written_unless_it_is_cut_or_a_bit_has_flipped() {
        for [source, destination] in
            [["192.0.2.1:5060", "198.51.100.7:41"], ["[2001:db8::1]:5060", "[2001:db8::7]:41"]]
        {
            let addresses = Addresses {
                source: source.parse().unwrap(),
                destination: destination.parse().unwrap(),
            };
            for payload in [&b"SIP/"[..], b"SIP/2", b"SIP/2.", b"SIP/2.0"] {
                let mut frame = [&vec![9; addresses.head_bytes()], payload].concat();
                write_head(&mut frame, [[1; 6], [2; 6]], addresses, 7);
                assert_eq!(read(&[&frame[..], b"padding"].concat()), Some((addresses, payload)));
                assert!((0..frame.len()).all(|length| read(&frame[..length]).is_none()));
                for at in ETHERNET_BYTES + 8..frame.len() {
                    let mut damaged = frame.clone();
                    damaged[at] ^= 4;
                    assert_eq!(read(&damaged), None, "{at}");
                }
            }
        }
    }
}
