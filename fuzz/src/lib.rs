//! The bodies of the fuzz targets, kept in a library so that an ordinary test can run them on the
//! seed files. No input may make one panic, hang or grow without end. Several also check a
//! property, such as that what was read can be written and read again.

use capcast_indexer::gazetteer::{self, Gazetteer, Source};
use capcast_indexer::{AreaBuilder, Point};
use capcast_protocol::cap::{self, Alert, Area, Dialect};
use capcast_protocol::data_only;
use capcast_protocol::location::Position;
use capcast_protocol::mime::Part;
use capcast_protocol::pidf::Pidf;
use capcast_protocol::sip::digest::{Challenge, Credentials};
use capcast_protocol::sip::{
    Address, Event, Frame, Framer, Message, Name, PlainOk, Request, Status, SubscriptionState, Via,
    Writer, canonical_identity,
};
use capcast_protocol::{filter, lost, stun, text};
use capcast_trust::signature::Signers;
use capcast_trust::{Trust, passport};
use jiff::Timestamp;

/// Datagrams and streams: SIP and its headers, digest, the Identity header, MIME and STUN.
pub fn sip(bytes: &[u8]) {
    let source = ([192, 0, 2, 1], 5060).into();
    stun::answer(bytes, source).inspect(|answer| assert!(answer.len() <= 3 * bytes.len()));
    let frames = |piece: usize| {
        let (mut framer, mut found) = (Framer::default(), Vec::new());
        let mut keep = |frame: Frame| {
            found.extend(if let Frame::Message(message) = frame {
                Some(message.bytes().to_vec())
            } else {
                None
            })
        };
        let _ = bytes.chunks(piece).try_for_each(|piece| framer.feed(piece, &mut keep));
        found
    };
    assert_eq!(
        frames(usize::MAX),
        frames(1 + bytes.len() % 61),
        "where a stream is cut must not matter"
    );

    let Some(message) = Message::parse(bytes) else { return };
    if let Some(skimmed) = PlainOk::read(bytes).filter(|_| message.defect().is_none()) {
        assert_eq!((message.status(), message.get(Name::Event)), (Some(Status::OK), None));
        assert_eq!(message.branch().map(str::as_bytes), Some(skimmed.branch));
        assert_eq!(message.bytes().len(), skimmed.length);
    }
    let _ = (Event::of(&message), SubscriptionState::of(&message), message.number(Name::Expires));
    let _ = (message.branch(), message.retry_after(), message.warnings().count());
    message.list(Name::Via).filter_map(Via::parse).for_each(|via| _ = via.response_address(source));
    for name in [Name::Contact, Name::RecordRoute, Name::PAssertedIdentity] {
        message
            .list(name)
            .filter_map(Address::parse)
            .for_each(|address| _ = (address.sip_uri(), canonical_identity(address.uri)));
    }
    message.all(Name::WwwAuthenticate).for_each(|value| _ = Challenge::parse(value));
    for credentials in message.all(Name::Authorization).filter_map(Credentials::parse) {
        assert!(!credentials.prove("PUBLISH", "a password that no input knows"));
    }
    Part::of(&message)
        .leaves()
        .iter()
        .flatten()
        .for_each(|part| _ = (part.is_gzip(), part.media_type.param("charset")));
    let parts = Part::of(&message).leaves().unwrap_or_default();
    let _ = (data_only::alert(&message, &parts), data_only::allows_routing(&message));
    if let data_only::Whereabouts::Part(part) = data_only::location(&message, &parts)
        && let Ok(pidf) = Pidf::read(part.content, None)
    {
        Pidf::read(pidf.to_xml("sip:a@b").as_bytes(), None).expect("it was written here");
    }
    if let Ok(request) = Request::check(&message) {
        assert!(
            passport::verify(&request, &Trust::default(), Timestamp::UNIX_EPOCH)
                .iter()
                .all(Result::is_err)
        );
        let mut response = Vec::new();
        Writer::response(&mut response, Status::OK, &message, source, "tag").finish(b"");
        assert!(Message::parse(&response).is_some_and(|response| response.body().is_empty()));
    }
}

/// Alerts in any encoding or envelope, their signatures, their shapes, and the copies made of them.
pub fn cap(bytes: &[u8]) {
    assert!(Signers::default().verify(bytes, None, Timestamp::UNIX_EPOCH).is_err());
    for document in cap::read(bytes, None, &Dialect::default()).into_iter().flatten().flatten() {
        let alert = &document.alert;
        // The store keeps one of these, and a restart must find the same people with it.
        let plain = alert.to_xml().into_bytes();
        for copy in
            [&plain].into_iter().chain(document.charset.is_none().then_some(&document.bytes))
        {
            let again =
                cap::read(copy, None, &Dialect::default()).and_then(|mut all| all.remove(0));
            assert_eq!(
                again.as_ref().map(|again| delivery_fields(&again.alert)),
                Ok(delivery_fields(alert))
            );
        }
        alert.shortened(800);
        let mut builder = AreaBuilder::default();
        for area in alert.infos.iter().flat_map(|info| &info.areas) {
            let holes: Vec<_> = area.holes.iter().map(|hole| ring(hole)).collect();
            area.polygons.iter().for_each(|polygon| builder.polygon(&ring(polygon), &holes));
        }
        builder.build().covers(Point::new(50.0, 8.0));
    }
}

fn delivery_fields(alert: &Alert) -> String {
    let shapes = |area: &Area| {
        format!(
            "{:?}",
            (corners(&area.polygons), corners(&area.holes), &area.circles, &area.geocodes)
        )
    };
    let infos: Vec<_> = alert
        .infos
        .iter()
        .map(|info| {
            (info.services(), alert.end_of(info), info.areas.iter().map(shapes).collect::<Vec<_>>())
        })
        .collect();
    format!(
        "{:?}",
        (&alert.key, &alert.references, alert.scope, &alert.restriction, &alert.addresses, infos)
    )
}

/// Rings without the repeats that close them or make up their length.
fn corners(rings: &[Vec<Position>]) -> Vec<Vec<Position>> {
    let mut rings = rings.to_vec();
    for ring in &mut rings {
        ring.extend(ring.first().copied());
        ring.dedup();
    }
    rings
}

fn ring(positions: &[Position]) -> Vec<Point> {
    positions.iter().map(|position| Point::new(position.latitude, position.longitude)).collect()
}

/// Filters, with their shapes, addresses and service URNs.
pub fn filter(bytes: &[u8]) {
    for interest in
        filter::read(bytes, None).into_iter().flatten().filter_map(|filter| filter.interest)
    {
        interest.to_xml("1");
    }
}

/// What is passed on to a peer, or back from one, must be readable there.
pub fn feed(bytes: &[u8]) {
    let _ = capcast_protocol::feed::Feed::read(bytes, None);
}

pub fn lost(bytes: &[u8]) {
    if let Ok(request) = lost::Request::read(bytes, None) {
        lost::Request::read(request.to_string().as_bytes(), None).expect("it was written here");
    }
    if let Ok(response) = lost::Response::read(bytes, None) {
        lost::Response::read(response.to_string().as_bytes(), None).expect("it was written here");
    }
}

/// Boundary files in any encoding, and the templates that give their features names.
pub fn geojson(bytes: &[u8]) {
    let geojson = text::decode_file(bytes).0;
    let _ = gazetteer::read_area("input", geojson.clone());
    let (geocodes, civic) =
        (vec![("SAME".into(), "{code}".into())], vec![(0, "US".into()), (1, "{name}".into())]);
    if let Ok(gazetteer) = Gazetteer::load(vec![Source {
        name: "input".into(),
        geojson,
        geocodes,
        civic,
        publishers: Vec::new(),
    }]) {
        gazetteer.resolve("anyone", [("SAME", "026000 026001")]);
        gazetteer.locate(&[(0, "us"), (1, "Vale")]);
    }
}

#[test]
fn the_seeds_pass() {
    let targets = [
        ("sip", sip as fn(&[u8])),
        ("cap", cap),
        ("filter", filter),
        ("feed", feed),
        ("lost", lost),
        ("geojson", geojson),
    ];
    for (name, target) in targets {
        let seeds =
            std::fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            seeds.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap())).count() > 0
        );
    }
}
