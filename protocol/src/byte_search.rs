//! Finds the first of a few given bytes in a slice, 16 bytes at a time. The SIP and XML readers use
//! it for their delimiters, which are seldom far apart.

use wide::u8x16;

/// The first index of any of `wanted`. Headers are too short to repay the call that `memchr`
/// makes to choose its instructions, so this is inlined, 16 bytes at a time.
#[inline(always)]
pub(crate) fn find_any<const N: usize>(wanted: [u8; N], bytes: &[u8]) -> Option<usize> {
    let (blocks, rest) = bytes.as_chunks::<16>();
    for (number, &block) in blocks.iter().enumerate() {
        let hits = |byte| u8x16::from_array(block).simd_eq(u8x16::splat(byte)).to_bitmask();
        let mask = wanted.into_iter().fold(0, |mask, byte| mask | hits(byte));
        if mask != 0 {
            return Some(number * 16 + mask.trailing_zeros() as usize);
        }
    }
    let is_wanted = |byte: &u8| wanted.iter().any(|one| one == byte);
    rest.iter().position(is_wanted).map(|at| blocks.len() * 16 + at)
}

#[inline(always)]
pub(crate) fn find_byte(wanted: u8, bytes: &[u8]) -> Option<usize> {
    find_any([wanted], bytes)
}
