//! Answers STUN Binding requests (RFC 5389), which phones on UDP send to the SIP port as
//! keep-alives (RFC 5626). The answer tells a phone the address that its request came from, so it
//! can notice when its NAT mapping changes. No other part of STUN is implemented.

use std::net::{IpAddr, SocketAddr};

const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0x00, 0x20];

/// The response, which tells `source` its own address, if `datagram` is a Binding request.
pub fn answer(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let ([kind @ .., high, low], rest) = datagram.split_first_chunk::<4>()?;
    // The cookie and the transaction's id.
    let (mask, attributes) = rest.split_first_chunk::<16>()?;
    if *kind != BINDING_REQUEST
        || !mask.starts_with(&COOKIE)
        || attributes.len() != u16::from_be_bytes([*high, *low]).into()
    {
        return None;
    }
    let (family, octets) = match source.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let masked =
        |bytes: &[u8]| bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>();
    let value = [vec![0, family], masked(&source.port().to_be_bytes()), masked(&octets)].concat();
    let length = value.len() as u8;
    Some(
        [&BINDING_SUCCESS[..], &[0, length + 4], mask, &XOR_MAPPED_ADDRESS, &[0, length], &value]
            .concat(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_binding_request_is_told_its_address() {
        let request = [&[0, 1, 0, 0][..], &COOKIE, &[7; 12]].concat();
        let source = "192.0.2.1:32853".parse().unwrap();
        let response = answer(&request, source).unwrap();
        assert_eq!(
            hex::encode(&response),
            "0101000c2112a442070707070707070707070707002000080001a147e112a643"
        );
        assert_eq!([answer(&response, source), answer(&request[..19], source)], [None, None]);
    }
}
