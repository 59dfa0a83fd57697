//! Compresses and decompresses bodies with gzip. Both directions take a limit and stop once the
//! output passes it, so a small input cannot unpack into all of memory.

use std::io::Read;

use flate2::Compression;
use flate2::bufread::{GzEncoder, MultiGzDecoder};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GzipError {
    #[error("the gzip data is damaged: {0}")]
    Damaged(String),
    #[error("the gzip data unpacks to more than {0} bytes")]
    TooLarge(usize),
}

pub fn is_compressed(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0x1f, 0x8b])
}

/// Gives up as soon as the result exceeds `limit`.
pub fn compress(bytes: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut packed = Vec::new();
    let mut encoder = GzEncoder::new(bytes, Compression::default()).take(limit as u64 + 1);
    encoder.read_to_end(&mut packed).ok().filter(|&length| length <= limit).map(|_| packed)
}

pub fn decompress(bytes: &[u8], limit: usize) -> Result<Vec<u8>, GzipError> {
    let mut plain = Vec::new();
    MultiGzDecoder::new(bytes)
        .take(limit as u64 + 1)
        .read_to_end(&mut plain)
        .map_err(|error| GzipError::Damaged(error.to_string()))?;
    if plain.len() > limit { Err(GzipError::TooLarge(limit)) } else { Ok(plain) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unpacking_is_bounded_and_checked() {
        let packed = compress(&[7; 1000], 100).unwrap();
        assert_eq!(compress(&[7; 1000], packed.len() - 1), None);
        assert_eq!(decompress(&packed, 1000), Ok(vec![7; 1000]));
        assert_eq!(decompress(&packed, 999), Err(GzipError::TooLarge(999)));
        assert!(matches!(decompress(&packed[..15], 1000), Err(GzipError::Damaged(_))));
    }
}
