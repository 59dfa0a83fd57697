//! A SUBSCRIBE on its way from the socket to the disk.
//!
//! It is checked in full before anything is changed. Then the subscription is entered or updated,
//! is owed the alerts that it matches, and is marked for the log. Its 200 is written at once, but
//! held until the log is on disk.

use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{CUT_OFF, NOT_STORED, Outcome, Reply};
use capcast_model::time::Time;
use capcast_protocol::sip::{Method, Request};

use crate::Notifier;
use crate::recipients::Newcomer;
use crate::slots::Slot;
use crate::subscriptions::{Arrival, Checked, Filters, Flags, Load, Purpose, Terms, notify_flow};

impl Notifier {
    /// Takes a SUBSCRIBE or CANCEL whose dialog has this `tag`, and appends its response to `out`.
    /// A response that has to wait for the disk comes from [`poll_response`](Self::poll_response).
    pub fn handle_request(
        &mut self,
        now: Time,
        flow: &Flow,
        request: &Request,
        (tag, account): (Tag, Option<&Arc<str>>),
        out: &mut Vec<u8>,
    ) {
        let onward = notify_flow(flow, request);
        let (source, onward) = (flow, onward.as_ref().unwrap_or(flow));
        let arrival = Arrival { now, source, flow: onward, request, tag, account };
        let reply: Reply = match request.method {
            Method::Cancel if self.subscriptions.has_transaction(arrival) => {
                Outcome::Cancelled.into()
            }
            Method::Cancel => Refusal::NoTransaction.into(),
            _ => match self.subscribe(arrival, out) {
                Ok(()) => return,
                Err(refusal) => refusal.into(),
            },
        };
        reply.refusal().inspect(|refusal| self.monitoring.statistics().count_refusal(refusal));
        reply.write(out, request.message, flow, tag);
    }

    fn subscribe(&mut self, arrival: Arrival, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let purpose = self.subscriptions.purpose_of(arrival)?;
        let (slot, warnings) = match purpose {
            Purpose::New { replaced } => self.create(arrival, replaced)?,
            Purpose::Refresh(slot) => (slot, self.refresh(arrival, slot)?),
            // The original's response is on its way.
            Purpose::Retransmission(slot) if self.subscriptions[slot].is(Flags::UNSTORED) => {
                return Ok(());
            }
            Purpose::Retransmission(slot) => (slot, Vec::new()),
        };
        self.confirm(arrival, slot, purpose, warnings, out);
        Ok(())
    }

    /// Gives the new slot, and warnings for the response.
    fn create(
        &mut self,
        arrival: Arrival,
        replaced: Option<Slot>,
    ) -> Result<(Slot, Vec<String>), Refusal> {
        let load = Load {
            is_fanning_out: self.matching.is_busy(),
            is_disk_behind: self.storage.responses().is_full(),
        };
        let Checked { terms, dialog, filters, warnings } =
            self.subscriptions.check_new(arrival, load)?;

        let local_cseq = replaced.map_or(0, |slot| self.subscriptions[slot].local_cseq);
        let slot = match replaced {
            Some(slot)
                if terms.expires > 0 && self.subscriptions.is_continued_by(slot, arrival) =>
            {
                self.transactions.end(&mut self.subscriptions[slot], &mut self.hops);
                self.storage.log().remove(&mut self.subscriptions[slot]);
                self.subscriptions.replace(arrival, slot, dialog, &mut self.hops)
            }
            _ => {
                replaced.into_iter().for_each(|slot| self.release(slot));
                self.subscriptions.insert(arrival, dialog, &mut self.hops)
            }
        };
        self.subscriptions[slot].local_cseq = local_cseq;
        if terms.expires == 0 {
            self.subscriptions[slot].flags.insert(Flags::FETCH);
        } else {
            self.storage.log().add(&mut self.subscriptions[slot]);
            if arrival.asks_to_relay() {
                self.subscriptions.admit_relay(slot, &self.hops, self.alerts.newest());
            }
        }
        self.install(arrival.now, slot, filters.unwrap_or_default(), Newcomer::Subscribed);
        self.renew(arrival, slot, &terms);
        Ok((slot, warnings))
    }

    fn refresh(&mut self, arrival: Arrival, slot: Slot) -> Result<Vec<String>, Refusal> {
        let Checked { terms, dialog, filters, warnings } =
            self.subscriptions.check_refresh(arrival, slot)?;
        let has_moved = self.subscriptions.has_moved(slot, &terms, arrival.flow, &self.hops);
        if has_moved {
            self.subscriptions.move_quota(slot, arrival.flow, &self.hops)?;
            self.transactions.end(&mut self.subscriptions[slot], &mut self.hops);
        }
        self.subscriptions.refresh(slot, dialog);
        if has_moved {
            // After the dialog, since the new Contact says what the last hop is.
            self.subscriptions.move_to_flow(arrival, slot, &mut self.hops);
        }
        if let Some(filters) = filters {
            self.install(arrival.now, slot, filters, Newcomer::ChangedFilters);
        }
        self.renew(arrival, slot, &terms);
        Ok(warnings)
    }

    /// Puts filters in force, and enters the alerts that are owed by them.
    pub(super) fn install(&mut self, now: Time, slot: Slot, filters: Filters, newcomer: Newcomer) {
        self.set_filters(slot, filters);
        self.recipients.owe_newcomer(now, &mut self.subscriptions, slot, newcomer, &self.alerts);
    }

    pub(super) fn set_filters(&mut self, slot: Slot, filters: Filters) {
        self.matching.forget(slot);
        self.subscriptions.set_filters(slot, filters);
    }

    fn renew(&mut self, arrival: Arrival, slot: Slot, terms: &Terms) {
        self.subscriptions.take_terms(arrival, slot, terms);
        if terms.expires == 0 {
            self.begin_ending(arrival.now, slot);
        }
    }

    /// Writes the 200, and holds it back if the subscription has to reach the disk first.
    fn confirm(
        &mut self,
        arrival: Arrival,
        slot: Slot,
        purpose: Purpose,
        mut warnings: Vec<String>,
        out: &mut Vec<u8>,
    ) {
        // A refresh is never refused for the disk's sake, nor held up by one that has stalled.
        let is_stalled =
            matches!(purpose, Purpose::Refresh(_)) && self.storage.responses().is_full();
        warnings.extend(is_stalled.then(|| NOT_STORED.to_owned()));
        warnings.extend(self.handover.is_cut_off().then(|| CUT_OFF.to_owned()));
        let start = out.len();
        self.subscriptions.write_response(arrival, slot, warnings, &self.hops, out);
        if matches!(purpose, Purpose::Retransmission(_)) {
            return self.settle(arrival.now, slot);
        }
        self.storage.log().mark_changed(slot, &mut self.subscriptions[slot]);
        let (subscription, is_new) =
            (&mut self.subscriptions[slot], matches!(purpose, Purpose::New { .. }));
        if is_stalled || (is_new && !subscription.is(Flags::STORED)) {
            subscription.note_responded();
            self.settle(arrival.now, slot);
        } else {
            self.storage.responses().hold(
                arrival,
                slot,
                subscription,
                is_new,
                out.split_off(start),
            );
        }
    }
}
