//! Turns a MESSAGE that is addressed to us into a report for the intake, and answers the sensor.
//!
//! If the alert cannot be read but the sensor and its place are known, a stand-in report is made,
//! since that a sensor has called is worth acting on by itself.

use std::sync::Arc;
use std::time::{Duration, Instant};

use capcast_access::{Guards, Proof, Publisher};
use capcast_alerts::{Candidate, Policy, prepare};
use capcast_http::fetch::Fetcher;
use capcast_intake::Report;
use capcast_model::limits;
use capcast_model::patterns::Patterns;
use capcast_model::refusal::{AlertFault, Guard, Refusal};
use capcast_model::reply::{Outcome, Reply};
use capcast_monitoring::outages;
use capcast_monitoring::outages::Role;
use capcast_protocol::cap::{Alert, AlertKey, Category, Info, Scope};
use capcast_protocol::data_only::Whereabouts;
use capcast_protocol::gzip::GzipError;
use capcast_protocol::limits::FILTER_BYTES;
use capcast_protocol::mime::Part;
use capcast_protocol::pidf::Pidf;
use capcast_protocol::sip::Message;
use capcast_protocol::{data_only, mime};
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use crate::{Context, Rules};

const ACCEPTED: &str = "application/EmergencyCallData.cap+xml, application/cap+xml, \
    application/common-alerting-protocol+xml, application/pidf+xml";

const SLOW_FETCH: Duration = Duration::from_secs(3);

impl Context {
    pub(crate) fn aggregate(
        &self,
        message: &Message,
        proof: &Proof,
    ) -> Result<Reply<'static>, Refusal> {
        let (policy, mut publisher) = (self.policy.load_full(), Arc::clone(&proof.publisher));
        let parts = Part::of(message).leaves()?;
        let (place, mut warnings) = match locate(message, &parts) {
            Ok(Some(pidf)) if pidf.to_xml("").len() > limits::REPORT_PLACE_BYTES => {
                (None, vec!["the location was left out: it is too intricate".into()])
            }
            Ok(place) => (place, Vec::new()),
            Err(cause) => (None, vec![format!("the location was left out: {cause}")]),
        };
        let (has_bad_location, mut alert_error) = (!warnings.is_empty(), None);

        let mut candidate =
            read_alert(message, &parts, &publisher, (&policy, &self.rules.load_full()));
        // That a known sensor calls from a known place is worth acting on by itself.
        if let Err(Refusal::Alert(
            fault @ (AlertFault::Unreadable(_) | AlertFault::NotFound(_) | AlertFault::NoInfo),
        )) = &candidate
            && place.is_some()
            && publisher.signers.trust.is_empty()
        {
            alert_error = Some(fault.error_header());
            warnings.push(format!("only the sender and its location were taken: {fault}"));
            let stand_in = self.stand_in(&publisher, message, fault);
            let guards = Guards { categories: None, ..publisher.guards.clone() };
            let senders = Patterns(vec![stand_in.key.sender.clone()]);
            publisher = Arc::new(Publisher {
                senders,
                guards,
                dialect: Default::default(),
                ..Publisher::clone(&publisher)
            });
            candidate =
                Ok(prepare(stand_in.to_xml().as_bytes(), None, &publisher, &policy.gazetteer)
                    .swap_remove(0)?);
        }

        if candidate.as_ref().is_ok_and(|candidate| candidate.alert.scope == Scope::Public) {
            warnings.push("a MESSAGE is a report, and never reaches the public; to warn the public, use PUBLISH".into());
        }
        let report = candidate.map(|mut candidate| {
            let location = place.as_ref().map(|pidf| &pidf.location);
            candidate.make_report(
                Timestamp::now().as_millisecond(),
                location,
                (&publisher, &policy.gazetteer),
            );
            Report { candidate, place }
        });
        match self.intake.ask_and_wait(move |intake| intake.report(&publisher, report)).flatten() {
            Ok(more) => Ok(Reply {
                outcome: Outcome::Reported { alert_error, has_bad_location },
                warnings: [more, warnings].concat(),
            }),
            // RFC 8876 §5.2 has 500 for one who "cannot or chooses not to".
            Err(cause @ (Refusal::Busy(_) | Refusal::Guard(Guard::Suspended))) => {
                Err(Refusal::Unprocessed(cause.into()))
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// What is passed on in place of an alert that cannot be used. Copies make one incident.
    fn stand_in(&self, publisher: &Publisher, message: &Message, fault: &AlertFault) -> Alert {
        let incidents = format!("unreadable-{}", hex::encode(&Sha256::digest(message.body())[..8]));
        let key = AlertKey {
            sender: self.uri_of(publisher.name()),
            identifier: incidents.clone(),
            sent: Timestamp::now().into(),
        };
        let info = Info {
            description: fault.to_string(),
            ..Info::new(Category::Other, "A report that could not be read")
        };
        Alert { scope: Scope::Private, incidents, infos: vec![info], ..Alert::new(key) }
    }

    pub(crate) fn uri_of(&self, name: &str) -> String {
        let user: String = form_urlencoded::byte_serialize(name.as_bytes()).collect();
        format!("sip:{}@{}", user.replace('+', "%20"), self.domain)
    }
}

/// Other parts are passed over, since none of them is a reason to turn a report away.
fn read_alert(
    message: &Message,
    parts: &[Part],
    publisher: &Publisher,
    (policy, rules): (&Policy, &Rules),
) -> Result<Candidate, Refusal> {
    let read =
        |bytes: &[u8], charset: Option<&str>| prepare(bytes, charset, publisher, &policy.gazetteer);
    let mut candidates = match data_only::alert(message, parts) {
        Whereabouts::Part(part) if part.coding.is_some() && !part.is_gzip() => {
            return Err(Refusal::Coding);
        }
        Whereabouts::Part(part) => read(part.content, part.media_type.param("charset").as_deref()),
        Whereabouts::Uri(uri) => {
            let fetcher = rules.fetcher.as_ref().ok_or("this server fetches no alerts".to_owned());
            let (bytes, charset) =
                fetcher.and_then(|fetcher| fetch(fetcher, uri)).map_err(AlertFault::NotFound)?;
            read(&bytes, charset.as_deref())
        }
        Whereabouts::Missing => {
            return Err(AlertFault::NotFound(format!("no part is {}", mime::CAP_TYPES[2])).into());
        }
        Whereabouts::Unmentioned => return Err(Refusal::MediaType(ACCEPTED)),
    };
    match candidates.swap_remove(0)? {
        candidate if candidate.source.bytes.len() > FILTER_BYTES => {
            Err(GzipError::TooLarge(FILTER_BYTES).into())
        }
        _ if !candidates.is_empty() => Err(AlertFault::SeveralReports.into()),
        candidate if candidate.alert.infos.is_empty() && !candidate.alert.supersedes() => {
            Err(AlertFault::NoInfo.into())
        }
        candidate => Ok(candidate),
    }
}

/// Whether the alert may have to be fetched, which the headers alone can tell.
pub(crate) fn needs_fetch(message: &Message) -> bool {
    matches!(data_only::alert(message, &[]), Whereabouts::Uri(_))
}

/// Gives the alert and its charset. A quick failure may be the link's fault, and is no outage.
fn fetch(fetcher: &Fetcher, uri: &str) -> Result<(Vec<u8>, Option<String>), String> {
    let started = Instant::now();
    let page = fetcher.get(uri, FILTER_BYTES, None);
    let is_slow = started.elapsed() >= SLOW_FETCH;
    if let Some(host) = url::Url::parse(uri).ok().as_ref().and_then(url::Url::host_str)
        && (is_slow || page.is_ok())
    {
        outages::note(Role::ReportHost, host, !is_slow);
    }
    page.map(|page| (page.bytes, page.charset))
}

pub(crate) fn locate(message: &Message, parts: &[Part]) -> Result<Option<Pidf>, String> {
    match data_only::location(message, parts) {
        Whereabouts::Part(part) => {
            Pidf::read(part.content, part.media_type.param("charset").as_deref())
                .map(Some)
                .map_err(|error| error.to_string())
        }
        Whereabouts::Uri(_) => Err("locations by reference are not fetched".into()),
        Whereabouts::Missing => Err(format!("no part is {}", mime::PIDF)),
        Whereabouts::Unmentioned => Ok(None),
    }
}
