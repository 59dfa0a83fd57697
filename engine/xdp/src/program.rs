//! The BPF program that diverts SIP responses to the shards' queues.
//!
//! It is put together here for the listeners' addresses, so that no compiler is needed. For each it
//! has a row of comparisons, and the first that fails leads on to the next row. A packet that fits no
//! row, or whose queue has no shard, goes on to the kernel untouched.

use std::net::{IpAddr, SocketAddr};

use crate::frame::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, UDP};

/// Every response is longer than the first, and the second fits a receive buffer after its headroom.
const PACKET_BYTES: [i32; 2] = [66, 1700];
const RESPONSE: &[u8] = b"SIP/";
const XDP_PASS: i32 = 2;
const REDIRECT_MAP: i32 = 51;

// The operations, and the registers by their use here.
const LOAD: [u8; 5] = [0, 0x71, 0x69, 0, 0x61];
const LOAD_MAP: u8 = 0x18;
const COPY: u8 = 0xbf;
const SET: u8 = 0xb7;
const ADD: u8 = 0x07;
const AND: u8 = 0x54;
const JUMP: u8 = 0x05;
const JUMP_IF_ABOVE: u8 = 0x2d;
const JUMP_UNLESS_EQUAL: u8 = 0x56;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const CONTEXT: u8 = 1;
const START: u8 = 2;
const END: u8 = 3;
const SCRATCH: u8 = 4;

pub type Instruction = [u8; 8];

fn instruction(operation: u8, (to, from): (u8, u8), offset: i16, value: i32) -> Instruction {
    let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), value.to_ne_bytes());
    let registers = if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
    [operation, registers, a, b, c, d, e, f]
}

/// `map` is the descriptor of the table of queues.
pub fn diverting(listeners: &[SocketAddr], map: i32) -> Vec<Instruction> {
    let pass = [instruction(SET, (0, 0), 0, XDP_PASS), instruction(EXIT, (0, 0), 0, 0)];
    // From the end, so that each jump knows how far it has to go.
    let mut rows = pass.to_vec();
    for &listener in listeners {
        let divert = instruction(JUMP, (0, 0), rows.len() as i16, 0);
        rows = [row(listener, divert), rows].concat();
    }
    let to_pass = (rows.len() - pass.len()) as i16;
    let bounds = [
        instruction(LOAD[4], (START, CONTEXT), 0, 0),
        instruction(LOAD[4], (END, CONTEXT), 4, 0),
        instruction(COPY, (SCRATCH, START), 0, 0),
        instruction(ADD, (SCRATCH, 0), 0, PACKET_BYTES[0]),
        instruction(JUMP_IF_ABOVE, (SCRATCH, END), to_pass + 2, 0),
        instruction(ADD, (SCRATCH, 0), 0, PACKET_BYTES[1] - PACKET_BYTES[0]),
        instruction(JUMP_IF_ABOVE, (END, SCRATCH), to_pass, 0),
    ];
    // The helper takes the table, the packet's queue, and what to do if nobody has that queue.
    let divert = [
        instruction(LOAD[4], (2, CONTEXT), 16, 0),
        instruction(LOAD_MAP, (1, 1), 0, map),
        instruction(0, (0, 0), 0, 0),
        instruction(SET, (3, 0), 0, XDP_PASS),
        instruction(CALL, (0, 0), 0, REDIRECT_MAP),
        instruction(EXIT, (0, 0), 0, 0),
    ];
    [&bounds[..], &rows, &divert].concat()
}

/// It ends in `divert`. IPv4 with options, fragments and IPv6 with extension headers fit no row.
fn row(listener: SocketAddr, divert: Instruction) -> Vec<Instruction> {
    let mut row = vec![divert];
    let mut require = |at: usize, bytes: &[u8], mask: Option<[u8; 2]>| {
        for (piece, at) in bytes.chunks(4).zip((at as i16..).step_by(4)) {
            let load = instruction(LOAD[piece.len()], (SCRATCH, START), at, 0);
            let mask = mask.map(|mask| instruction(AND, (SCRATCH, 0), 0, as_loaded(&mask)));
            let compare =
                instruction(JUMP_UNLESS_EQUAL, (SCRATCH, 0), row.len() as i16, as_loaded(piece));
            row.splice(..0, [load].into_iter().chain(mask).chain([compare]));
        }
    };
    let (ethertype, udp_at) = match listener.ip() {
        IpAddr::V4(ip) => {
            require(14, &[0x45], None);
            require(20, &[0, 0], Some([0x3f, 0xff]));
            require(23, &[UDP], None);
            require(30, &ip.octets(), None);
            (ETHERTYPE_IPV4, 34)
        }
        IpAddr::V6(ip) => {
            require(20, &[UDP], None);
            require(38, &ip.octets(), None);
            (ETHERTYPE_IPV6, 54)
        }
    };
    require(12, &ethertype, None);
    require(udp_at + 2, &listener.port().to_be_bytes(), None);
    require(udp_at + 8, RESPONSE, None);
    row
}

fn as_loaded(bytes: &[u8]) -> i32 {
    match *bytes {
        [a, b, c, d] => i32::from_ne_bytes([a, b, c, d]),
        [a, b] => u16::from_ne_bytes([a, b]).into(),
        _ => bytes[0].into(),
    }
}
