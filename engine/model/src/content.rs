//! Finds the parts of a request's body that are meant for us.
//!
//! A body may be multipart, with parts that the sender marks as optional. Any other part that we
//! cannot use refuses the request, so that nothing is ignored silently.

use capcast_protocol::mime::{MediaType, Part};
use capcast_protocol::sip::Message;

use crate::refusal::Refusal;

/// The parts that `is_wanted` takes, which may still be in gzip. Any other part must be marked as
/// optional (RFC 3261 §8.2.3). `wanted` names the type in a refusal.
pub fn parts<'a>(
    message: &Message<'a>,
    wanted: &'static str,
    is_wanted: impl Fn(&MediaType) -> bool,
) -> Result<Vec<Part<'a>>, Refusal> {
    if message.body().is_empty() {
        return Ok(Vec::new());
    }
    let mut parts = Part::of(message).leaves()?;
    parts.retain(|part| is_wanted(&part.media_type) || !part.optional);
    if parts.iter().any(|part| !is_wanted(&part.media_type)) {
        return Err(Refusal::MediaType(wanted));
    }
    if parts.iter().any(|part| part.coding.is_some() && !part.is_gzip()) {
        return Err(Refusal::Coding);
    }
    Ok(parts)
}
