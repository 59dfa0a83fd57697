//! What a final response means for an emergency call.
//!
//! An answering point usually stands behind a proxy, which answers in its place when it is down. So
//! a response alone does not show that the call has arrived.

use capcast_client::Error;
use capcast_protocol::sip::Status;

/// Whether no further route is tried. The call was taken, redirected or declined for all routes
/// (RFC 3261 §16.7), or the answering point has read it and says what the caller must change.
pub fn ends_search(status: Status) -> bool {
    matches!(status.0, ..400 | 600.. | 400 | 401 | 415 | 420 | 424 | 425 | 488)
}

/// Whether it says that the answering point takes no calls at present, whatever the call. A proxy
/// says 404 for one that is not registered and 430 for a lost connection, and Kamailio says 477
/// when it cannot send and 478 when it cannot resolve a name.
pub fn means_down(status: Status) -> bool {
    matches!(status.0, 404 | 408 | 430 | 477 | 478 | 480 | 486 | 500..=599)
        && status != Status::MESSAGE_TOO_LARGE
}

/// Whether a later attempt might go better.
pub fn may_pass(error: &Error) -> bool {
    match *error {
        Error::Refused { status, .. } => means_down(status) || (300..400).contains(&status.0),
        _ => true,
    }
}

/// Of several responses the caller gets the least by this order (RFC 3261 §16.7, step 6). `None` is
/// for a 408, which only an INVITE may get (RFC 4320 §4.2).
pub fn preference(status: Status) -> Option<impl Ord> {
    (status != Status::REQUEST_TIMEOUT)
        .then(|| (!ends_search(status), status.0 / 100, means_down(status)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_response_is_the_one_that_tells_the_caller_most() {
        let best = |statuses: &[u16]| {
            let ranked =
                statuses.iter().filter_map(|&code| Some((preference(Status(code))?, code)));
            ranked.min().map(|(_, code)| code)
        };
        assert_eq!(best(&[477, 500, 200]), Some(200));
        assert_eq!(best(&[404, 603]), Some(603));
        assert_eq!(best(&[404, 425]), Some(425));
        assert_eq!(best(&[500, 480]), Some(480));
        assert_eq!(best(&[404, 413]), Some(413));
        assert_eq!(best(&[408, 500]), Some(500));
        assert_eq!(best(&[408]), None);
    }
}
