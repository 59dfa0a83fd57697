//! Holds each record to the bytes that released stores have.
//!
//! The encoding has no field names, so a change that still compiles could otherwise make users'
//! data unreadable.

use std::net::SocketAddr;

use capcast_indexer::PlaceRecord;
use capcast_model::alert::Fingerprint;
use capcast_model::keys::Tag;

use crate::log::Change;
use crate::{log, *};

/// Stores in this format exist. If this fails, the change needs a new version and a migration.
#[test]
fn version_1_is_written_as_it_always_was() {
    let (key, address) =
        (|| ["s", "i", "t"].map(String::from), SocketAddr::from(([192, 0, 2, 1], 80)));
    let source = Source {
        publisher: "p".into(),
        bytes: vec![7],
        charset: Some("c".into()),
        plain: None,
        reported_at: Some(1),
        accepted_at: None,
    };
    let places = vec![
        PlaceRecord::Everywhere,
        PlaceRecord::Point([0.0, 2.0]),
        PlaceRecord::Disc([0.0, 0.0], 2.0),
    ];
    let subscription = SubscriptionRecord {
        run: 1,
        local_cseq: 2,
        remote_cseq: 3,
        remote_branch: 4,
        expires: 5,
        dialog: ["a", "", "b", "c", "d", "e", "f", "g"],
        flow: FlowRecord {
            transport: "tls",
            local: address,
            peer: address,
            redial: Some((address, "h")),
        },
        is_verified: true,
        credit: 6,
        is_for_drills: false,
        is_secure: true,
        is_strict: false,
        accepts: (2, true, false),
        rates: [7, 8, 9],
        account: Some("n"),
        filters: vec![FilterRecord {
            id: "1".into(),
            is_for_domain: false,
            is_enabled: true,
            services: 3,
            places,
        }],
        traits: None,
    };
    let plain = postcard::to_stdvec(&subscription).unwrap();
    let record = SubscriptionRecord::decode(&plain).unwrap();
    assert_eq!(record.traits, None);
    let traits = Some(Traits { is_last_hop_udp: false, is_relay: true });
    let longer = SubscriptionRecord { traits, ..record };
    let longer = postcard::to_stdvec(&longer).unwrap();
    assert_eq!(longer, [&plain[..], &[2]].concat());
    assert_eq!(SubscriptionRecord::decode(&longer).unwrap().traits, traits);
    let alert = AlertRecord {
        is_drill: true,
        is_report: false,
        key: key(),
        digest: None,
        recipient_list: 2,
        rank: 3,
        retired_by: Some(key()),
        is_stopped: false,
        is_public: true,
        forget_at: 4,
        loaded: Some((5, 6)),
    };
    let message = MessageRecord {
        is_update: false,
        is_cancel: true,
        is_accepted: true,
        is_withheld_link: false,
        publishers: vec!["p".into()],
        bounds: None,
        references: vec![[9; 16]],
        also_ends: Vec::new(),
    };
    let (plain, longer) = (postcard::to_stdvec(&alert), postcard::to_stdvec(&(&alert, &message)));
    let (plain, longer) = (plain.unwrap(), longer.unwrap());
    assert_eq!(longer, [&plain[..], &[0, 1, 1, 0, 1, 1, b'p', 0, 1], &[9; 16], &[0]].concat());
    assert_eq!(AlertRecord::decode(&plain).unwrap().1, None);
    assert_eq!(AlertRecord::decode(&longer).unwrap().1, Some(message));
    let mut page = Vec::new();
    for change in [Change::Put(&subscription), Change::Verified, Change::Removed] {
        log::append(&mut page, Tag(0xab), change);
    }
    let writes = [
        Write::Page(page),
        Table::Alerts.put(&[], &alert),
        Table::Publications.put(
            &[],
            &PublicationRecord { publisher: "p".into(), alerts: vec![1], end: 2, until: 3 },
        ),
        Table::Held.put(
            &[],
            &HeldRecord {
                source: source.clone(),
                key: key(),
                recipients: 1,
                until: 2,
                operator: None,
                effect: Effect { is_drill: true, is_cancel: false, supersedes: vec![key()] },
            },
        ),
        Table::Reports.put(
            &[],
            &ReportRecord {
                fingerprint: Fingerprint([9; 16]),
                source,
                key: key(),
                incidents: vec!["n".into()],
                place: Some(("x".into(), 1)),
                is_escalated: true,
                owes: [true, false],
                forget_at: 2,
            },
        ),
        Table::Membership.put(
            &[],
            &MemberRecord {
                name: "n".into(),
                id: 1,
                dialog_key: [9; 16],
                generation: 2,
                cursor: 3,
                claims_cursor: 4,
                restated_at: 4,
                subscriptions_elsewhere: 5,
            },
        ),
    ];
    let text = |write| match write {
        Write::Put(key, value) => hex::encode([key, value].concat()),
        Write::Page(page) => hex::encode(page),
        _ => unreachable!(),
    };
    let expected = [
        concat!(
            "010203040a016100016201630164016501660167",
            "03746c7300c00002015000c0000201500100c0000201500168",
            "010600010002010007080901016e01013100010303",
            "000100000000000000000000000000000040",
            "020000000000000000000000000000000000000040",
            "0000006900000000000000ab70",
            "0000000000000000000000ab76",
            "0000000000000000000000ab72",
        ),
        "6101000173016901740002030101730169017400010801050c",
        "70017001010406",
        "680170010701016300010200017301690174010400010001017301690174",
        "7109090909090909090909090909090909017001070101630001020001730169017401016e0101780201010004",
        "69016e01090909090909090909090909090909090203040805",
    ];
    assert_eq!(writes.map(text), expected);
}
