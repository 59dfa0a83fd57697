//! Loads the program and attaches it to an interface, with its table of queues.
//!
//! It is attached by a link, which the kernel takes off when the process ends in any way.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use super::{checked, descriptor};
use crate::program::Instruction;

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;

pub struct Attachment {
    queues: OwnedFd,
    _link: OwnedFd,
}

#[repr(C)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    licence: u64,
}

#[repr(C)]
struct Update {
    map: [u32; 2],
    key: u64,
    value: u64,
}

/// # Safety
///
/// `arguments` must be the start of `bpf_attr` as the command has it, and point only to what is alive.
unsafe fn bpf<T>(command: i32, arguments: &T) -> i64 {
    // SAFETY: the caller vouches for it. The kernel takes the rest of `bpf_attr` for zeros.
    unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(arguments), size_of::<T>()) }
}

impl Attachment {
    /// `program` is given the descriptor of the table.
    pub fn new(
        interface: u32,
        queues: u32,
        program: impl FnOnce(RawFd) -> Vec<Instruction>,
    ) -> io::Result<Self> {
        // SAFETY: these are the kind, the sizes of key and value, and the number of entries.
        let queues = unsafe { descriptor(bpf(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, queues])) }?;
        let instructions = program(queues.as_raw_fd());
        let load = Load {
            kind: PROG_TYPE_XDP,
            count: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            licence: c"MIT".as_ptr() as u64,
        };
        // SAFETY: the instructions outlive the call, and the kernel verifies them.
        let program = unsafe { descriptor(bpf(PROG_LOAD, &load)) }?;
        let attach = [program.as_raw_fd() as u32, interface, ATTACH_TYPE_XDP, 0];
        // SAFETY: these are the program, its target, the kind and no flags.
        Ok(Self { queues, _link: unsafe { descriptor(bpf(LINK_CREATE, &attach)) }? })
    }

    pub fn add_queue(&self, number: u32, socket: RawFd) -> io::Result<()> {
        let map = [self.queues.as_raw_fd() as u32, 0];
        let update = Update { map, key: &raw const number as u64, value: &raw const socket as u64 };
        // SAFETY: key and value have the four bytes of the table's, and outlive the call.
        checked(unsafe { bpf(MAP_UPDATE_ELEM, &update) }).map(drop)
    }
}
