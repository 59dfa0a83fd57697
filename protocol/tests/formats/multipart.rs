//! Proves that the parts of a multipart body keep their exact bytes, and that broken bodies are
//! refused.

use capcast_protocol::mime::{self, MediaType, MimeError, Part, multipart};
use proptest::prelude::*;

const NESTED: &[u8] = b"preamble\r\n--out  \r\nContent-Type: multipart/related;\r\n boundary=in\r\n\r\n\
    --in\r\ncontent-type: A/B\r\nContent-Disposition: render;handling=optional\r\n\r\n\0\xff\r\n--inner\r\n\
    --in--\r\n--out\r\n\r\nbare --out\r\n\r\n--out--\r\nepilogue";

fn leaves<'a>(kind: &'a str, content: &'a [u8]) -> Result<Vec<Part<'a>>, MimeError> {
    Part { media_type: MediaType::parse(kind), coding: None, optional: false, id: None, content }
        .leaves()
}

#[test]
fn nested_parts_keep_their_exact_bytes() {
    let parts = leaves("Multipart/Mixed; boundary=\"out\"", NESTED).unwrap();
    let seen: Vec<_> =
        parts.iter().map(|p| (p.media_type.essence, p.optional, p.content)).collect();
    assert_eq!(
        seen,
        [("A/B", true, &b"\0\xff\r\n--inner"[..]), ("text/plain", false, b"bare --out\r\n")]
    );
}

#[test]
fn broken_bodies_are_refused() {
    assert_eq!(leaves("multipart/mixed", NESTED), Err(MimeError::NoBoundary));
    assert_eq!(leaves("multipart/mixed;boundary=out", &NESTED[..150]), Err(MimeError::Unclosed));
    let many = "--b\r\n\r\nx\r\n".repeat(300) + "--b--";
    assert_eq!(leaves("multipart/mixed;boundary=b", many.as_bytes()), Err(MimeError::TooComplex));
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn written_parts_are_read_back(contents in prop::collection::vec("[-\r\n x]{0,12}", 1..5)) {
        let mut body = Vec::new();
        for content in &contents {
            multipart::open_part(&mut body, &"b", &mime::CAP);
            body.extend(content.bytes());
        }
        multipart::close(&mut body, &"b");
        let parts = leaves("multipart/mixed;boundary=b", &body).unwrap();
        prop_assert!(parts.iter().map(|part| part.content).eq(contents.iter().map(String::as_bytes)));
    }

    #[test]
    fn a_mangled_body_yields_no_more_than_it_holds(edits in crate::edits()) {
        let body = crate::mangled(NESTED, &edits);
        let parts = leaves("multipart/mixed;boundary=out", &body).unwrap_or_default();
        prop_assert!(parts.iter().map(|part| part.content.len()).sum::<usize>() < body.len());
    }
}
