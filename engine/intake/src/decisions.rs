//! Carries out operators' decisions: releasing or rejecting a held alert, stopping one, and
//! suspending a publisher.
//!
//! The node that is asked makes the checks. Every node of a cluster then applies the decision, and
//! records it.

use capcast_alerts::{check_second_person, prepare_again};
use capcast_cluster::{Decision, Event};
use capcast_model::alert::Fingerprint;
use capcast_model::refusal::{DecisionFault, Refusal};
use capcast_monitoring::audit::Entry;
use capcast_records::Source;

use crate::Intake;

impl Intake {
    /// After [`catch_up`](Self::catch_up). Gives what the operator should be told besides.
    pub fn decide(
        &mut self,
        operator: &str,
        decision: Decision,
    ) -> Result<Vec<String>, DecisionFault> {
        match &decision {
            Decision::Release(id) => self.release(operator, *id)?,
            Decision::Suspend(name) => {
                _ = self
                    .context
                    .policy
                    .load()
                    .publisher(name)
                    .ok_or(DecisionFault::Unknown("publisher"))?
            }
            _ => {}
        }
        self.carry_out(operator, &decision)?;
        self.share(|_| Event::Decided(operator.to_owned(), decision));
        let kept = self.commit();
        self.context.audit.sync();
        Ok(kept.warnings().collect())
    }

    /// The operator who has suspended this publisher, if one has.
    pub fn suspender(&self, publisher: &str) -> Option<String> {
        self.suspensions.operator(publisher).cloned()
    }

    /// The part of a decision that every node makes.
    pub(crate) fn carry_out(
        &mut self,
        operator: &str,
        decision: &Decision,
    ) -> Result<(), DecisionFault> {
        let entry = |event| Entry { event, operator: Some(operator), ..Entry::default() };
        match *decision {
            Decision::Release(id) | Decision::Reject(id) if !self.holds.contains(id) => {
                return Err(DecisionFault::Unknown("held alert"));
            }
            Decision::Release(id) => self.end_hold(id, "released", Some(operator)),
            Decision::Reject(id) => self.end_hold(id, "rejected", Some(operator)),
            Decision::Stop(id) => {
                let key = self.registry.stop(id).ok_or(DecisionFault::Unknown("alert"))?;
                self.context.audit.record(&Entry {
                    id: Some(id),
                    alert: Some(key.to_string()),
                    ..entry("stopped")
                });
            }
            Decision::Suspend(ref name) => {
                if self.suspensions.suspend(name, operator) {
                    self.context
                        .audit
                        .record(&Entry { publisher: Some(name), ..entry("suspended") });
                }
            }
            Decision::Resume(ref name) => {
                if !self.suspensions.resume(name) {
                    return Err(DecisionFault::Unknown("suspended publisher"));
                }
                self.context.audit.record(&Entry { publisher: Some(name), ..entry("resumed") });
            }
        }
        Ok(())
    }

    /// The alert must pass its publisher's signers and other guards again, as they are now.
    fn release(&mut self, operator: &str, id: Fingerprint) -> Result<(), DecisionFault> {
        let (held, policy) = (
            self.holds.get(id).ok_or(DecisionFault::Unknown("held alert"))?,
            self.context.policy.load(),
        );
        let publisher = policy
            .publisher(&held.source.publisher)
            .ok_or(DecisionFault::Unknown("publisher any more"))?;
        check_second_person(operator, publisher.name(), held.operator.as_deref())?;
        let mut candidate =
            prepare_again(held.source.clone(), None, &policy).map_err(Refusal::from)?;
        let Source { bytes, charset, .. } = &candidate.source;
        publisher.check_signature(bytes, charset.as_deref()).map_err(Refusal::from)?;
        let novelty = self.screen(publisher, &candidate)?;
        if publisher.guards.max_recipients.is_some() {
            self.count_within_limit(publisher, &mut candidate)?;
        }
        let now = self.context.clock.moment();
        candidate.note_receipt(now.date);
        let (admitted, _) = self.admit(now, publisher, candidate, novelty)?;
        self.publish_until(publisher, admitted.offer.into_iter().collect(), admitted.end);
        Ok(())
    }
}
