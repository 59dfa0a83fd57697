//! Passes stored reports on, to the webhook and to answering points.
//!
//! Each is tried again, with growing pauses, until it has been taken. The reports of one incident
//! go in order, and other incidents do not wait for them.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use capcast_intake::{Destination, Forward};
use capcast_model::alert::AlertId;
use capcast_model::limits;
use capcast_model::refusal::RoutingFault;
use capcast_monitoring::metrics::METRICS;
use capcast_monitoring::outages;
use capcast_monitoring::outages::Role;
use capcast_protocol::data_only::Content;
use capcast_protocol::sip::Name;
use capcast_records::ReportRecord;
use foldhash::HashMap;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;

use crate::routing::answering_points;
use crate::views::ReportView;
use crate::{Context, proxy, responses};

const OVERDUE: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub struct Webhook {
    pub url: String,
    pub secret: Vec<u8>,
    pub agent: ureq::Agent,
}

pub(crate) async fn run(context: Arc<Context>, mut forwards: mpsc::Receiver<Forward>) {
    let permits = [(); 2].map(|()| Arc::new(Semaphore::new(limits::REPORT_FORWARDERS)));
    let mut latest: HashMap<_, JoinHandle<()>> = HashMap::default();
    while let Some(Forward { id, destination, incident }) = forwards.recv().await {
        if latest.len() == latest.capacity() {
            latest.retain(|_, task| !task.is_finished());
        }
        let key = (destination, incident);
        let (earlier, context, room) =
            (latest.remove(&key), Arc::clone(&context), Arc::clone(&permits[destination as usize]));
        let task = tokio::spawn(async move {
            let labels = [("to", ["webhook", "answering_point"][destination as usize])];
            let [owed, overdue] = [&METRICS.reports_owed, &METRICS.reports_overdue]
                .map(|family| family.get_or_create_owned(&labels));
            owed.inc();
            let mut delivery = std::pin::pin!(async {
                if let Some(earlier) = earlier {
                    let _ = earlier.await;
                }
                persist(context, &room, id, destination).await;
            });
            if tokio::time::timeout(OVERDUE, &mut delivery).await.is_err() {
                overdue.inc();
                delivery.await;
                overdue.dec();
            }
            owed.dec();
        });
        latest.insert(key, task);
    }
}

async fn persist(context: Arc<Context>, room: &Semaphore, id: AlertId, destination: Destination) {
    let mut pause = FIRST_PAUSE;
    loop {
        let (permit, context) = (room.acquire().await, Arc::clone(&context));
        let Ok(Err(cause)) =
            tokio::task::spawn_blocking(move || context.attempt(id, destination)).await
        else {
            return;
        };
        drop(permit);
        tracing::warn!(?destination, cause, "a report was not passed on, and will be tried again");
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

impl Context {
    /// A report that is no longer kept, or whose destination has been taken away, counts as done.
    fn attempt(&self, id: AlertId, destination: Destination) -> Result<(), String> {
        let kept = self
            .intake
            .ask_and_wait(move |intake| intake.kept_report(id))
            .map_err(|busy| busy.to_string())?;
        let Some(report) = kept else { return Ok(()) };
        let outcome = match (destination, &self.rules.load_full().webhook) {
            (Destination::Webhook, Some(webhook)) => webhook.post(&report)?,
            (Destination::Webhook, None) => "there is no webhook any more".into(),
            (Destination::Escalation, _) => self.escalate(&report)?,
        };
        self.intake
            .ask_and_wait(move |intake| intake.settle(id, destination, outcome))
            .map_err(|busy| busy.to_string())
    }

    /// As in RFC 8876's Figure 4: a call of our own, with the sensor's alert and location.
    fn escalate(&self, report: &ReportRecord) -> Result<String, String> {
        let rules = self.rules.load_full();
        let Some(rule) = &rules.escalation else {
            return Ok("escalation has been switched off".into());
        };
        let location = report.pidf().map(|pidf| pidf.location).ok_or(RoutingFault::Unlocated);
        let (source, from, mut results) = (&report.source, self.uri_of("aggregator"), Vec::new());
        let pidf = report.place.as_ref().map(|(pidf, _)| &**pidf);
        let content = Content {
            alert: &source.bytes,
            charset: source.charset.as_deref(),
            pidf,
            allows_routing: true,
        };
        let mut is_final = true;
        for point in
            answering_points(&rules, &rule.service, location).map_err(|fault| fault.to_string())?
        {
            let headers = &[
                (Name::Route, point.route()),
                (Name::PAssertedIdentity, format!("<{from}>")),
                (Name::Sender, "verified".into()),
            ];
            let to = &rule.service.to_string();
            let outcome = capcast_client::Report {
                from: &from,
                to,
                content,
                headers,
                login: None,
                patience: proxy::TIMEOUT,
            }
            .send(&point.server);
            outages::note(Role::AnsweringPoint, &point.uri, outcome.is_ok());
            match outcome {
                Ok(_) => {
                    results.push(format!("taken by {}", point.uri));
                    return Ok(results.join("; "));
                }
                Err(error) => {
                    is_final &= !responses::may_pass(&error);
                    results.push(format!("{}: {error}", point.uri));
                }
            }
        }
        let cause = results.join("; ");
        if !is_final {
            return Err(cause);
        }
        // Asking again would change nothing, and would hold up the incident's later reports.
        METRICS.calls_failed.inc();
        tracing::error!(cause, "every answering point has refused a report for good");
        Ok(format!("no answering point took it: {cause}"))
    }
}

impl Webhook {
    /// Signed as Standard Webhooks has it.
    fn post(&self, report: &ReportRecord) -> Result<String, String> {
        let Some(view) = ReportView::of(report) else {
            return Ok("the report can no longer be read".into());
        };
        let body = simd_json::to_string(&view).expect("strings and numbers can be written");
        let (name, time) = (&view.id, jiff::Timestamp::now().as_second());
        let mac = Hmac::<Sha256>::new_from_slice(&self.secret).expect("any length will do");
        let signature = STANDARD
            .encode(mac.chain_update(format!("{name}.{time}.{body}")).finalize().into_bytes());
        let request =
            self.agent.post(&self.url).content_type("application/json").header("webhook-id", name);
        let request = request
            .header("webhook-timestamp", time)
            .header("webhook-signature", format!("v1,{signature}"));
        let status = request.send(body).map_err(|error| error.to_string())?.status();
        let outcome = format!("the webhook answered {status}");
        if status.is_success() { Ok(outcome) } else { Err(outcome) }
    }
}
