//! Finds the first of a few given bytes in a slice, 16 bytes at a time. The SIP and XML readers use
//! it for their delimiters, which are seldom far apart.

use wide::u8x16;

/// The first index of any of `wanted`. Headers are too short to repay the call that `memchr`
/// makes to choose its instructions, so this is inlined, 16 bytes at a time.
#[inline(always)]
pub(crate) fn find_any<const N: usize>(wanted: [u8; N], bytes: &[u8]) -> Option<usize> {
    let (blocks, rest) = bytes.as_chunks::<16>();
    let first_in = |block: [u8; 16]| {
        let hits = |byte| u8x16::from_array(block).simd_eq(u8x16::splat(byte)).to_bitmask();
        let mask = wanted.into_iter().fold(0, |mask, byte| mask | hits(byte));
        (mask != 0).then(|| mask.trailing_zeros() as usize)
    };
    for (number, &block) in blocks.iter().enumerate() {
        if let Some(at) = first_in(block) {
            return Some(number * 16 + at);
        }
    }
    match bytes.last_chunk() {
        // It overlaps the last whole block, which had none.
        Some(&last) => first_in(last).map(|at| bytes.len() - 16 + at),
        None => rest.iter().position(|byte| wanted.iter().any(|one| one == byte)),
    }
}

#[inline(always)]
pub(crate) fn find_byte(wanted: u8, bytes: &[u8]) -> Option<usize> {
    find_any([wanted], bytes)
}

/// Each index of a byte, in order. Finding one does not have to wait for the one before it.
#[inline(always)]
pub(crate) fn find_all(wanted: u8, bytes: &[u8]) -> impl Iterator<Item = usize> {
    let (mut end, mut mask) = (0, 0_u64);
    std::iter::from_fn(
        #[inline(always)]
        move || {
            while mask == 0 {
                let rest = bytes.get(end..).filter(|rest| !rest.is_empty())?;
                mask = match rest.first_chunk() {
                    Some(block) => places_in(wanted, block),
                    None => {
                        let mut block = [!wanted; 64];
                        block[..rest.len()].copy_from_slice(rest);
                        places_in(wanted, &block)
                    }
                };
                end += 64;
            }
            let at = end - 64 + mask.trailing_zeros() as usize;
            mask &= mask - 1;
            Some(at)
        },
    )
}

#[inline(always)]
fn places_in(wanted: u8, block: &[u8; 64]) -> u64 {
    let hits =
        |part: &[u8; 16]| u8x16::from_array(*part).simd_eq(u8x16::splat(wanted)).to_bitmask();
    block.as_chunks().0.iter().rfold(0, |mask, part| mask << 16 | u64::from(hits(part)))
}
