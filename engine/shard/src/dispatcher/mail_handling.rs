//! Acts on what other threads have sent this shard.
//!
//! Most mail becomes one call on the notifier. Mail is handled before the sockets' events in each
//! turn, so a request that follows a publisher's 200 sees the alert.

use std::ops::ControlFlow;
use std::sync::Arc;

use capcast_model::flow::ShardId;
use capcast_model::refusal::Refusal;
use capcast_model::reply::return_flow;
use capcast_model::time::Time;
use capcast_notifier::Notifier;
use capcast_protocol::sip::{Message, Request};
use capcast_records::DialogCopies;

use super::Dispatcher;
use crate::mail::{Batch, Item, Mail, Submission, checked};

impl Dispatcher {
    pub fn handle_mail(&mut self, now: Time, mail: Mail) -> ControlFlow<()> {
        match mail {
            Mail::Batch(Batch { items, bytes, .. }) => {
                items.into_iter().for_each(|item| self.handle_item(now, item, &bytes))
            }
            Mail::AlertChanges(alert_changes) => {
                alert_changes.iter().for_each(|one| self.notifier.handle_alert_change(now, one))
            }
            Mail::CountRecipients(reach, asker) => {
                self.notifier.handle_recipient_count(reach, asker)
            }
            Mail::Question(question, asker) => self.notifier.handle_question(question, asker),
            Mail::Response { flow, bytes } => self.send_response(&flow, &bytes),
            Mail::Stored(is_stored) => {
                self.notifier.handle_stored(now, is_stored);
                while let Some((flow, response)) = self.notifier.poll_response() {
                    self.send_response(&flow, &response);
                }
            }
            Mail::NewLog => self.notifier.handle_new_log(),
            Mail::Reloaded => self.notifier.handle_reload(),
            Mail::WindDown(answer) => _ = answer.try_send(self.notifier.wind_down(now)),
            Mail::Proceed => self.is_held = false,
            Mail::Answers(answers) => {
                answers.into_iter().for_each(|answer| self.take_answer(now, answer))
            }
            Mail::Claims(claims, yields) => {
                self.hand_over_answers(now);
                self.notifier.handle_claims(now, &claims, yields);
            }
            Mail::Released(copies) => {
                self.hand_over_answers(now);
                self.notifier.handle_released(now, &copies);
            }
            Mail::Copy(tags, answer) => {
                drop(answer.send(self.notifier.copy_dialogs(self.shared.clock.moment(), &tags)))
            }
            Mail::TakeOver { copies, has_crashed, done } => {
                let now = self.shared.clock.moment();
                self.with_flows(true, |notifier, flow_for| {
                    notifier.take_over(now, &copies, has_crashed, flow_for)
                });
                let _ = done.send(());
            }
            Mail::StrayRefreshes(strays, found, is_certain) => strays
                .into_iter()
                .for_each(|stray| self.serve_stray(now, stray, &found, is_certain)),
            Mail::Flush(done) => {
                let writes = self.notifier.take_writes(self.shared.clock.moment());
                self.shared.store.submit(writes, move |_| _ = done.send(()));
            }
            Mail::Stop => {
                self.hand_over_answers(now);
                self.shared
                    .store
                    .submit(self.notifier.take_writes(self.shared.clock.moment()), drop);
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }

    fn handle_item(&mut self, now: Time, item: Item, packed: &[u8]) {
        match item {
            Item::Request { flow, tag, account, bytes } => {
                self.pause.note_request();
                let message =
                    Message::parse(&packed[bytes]).expect("another shard has parsed this");
                let request = Request::check(&message).expect("another shard has checked this");
                self.handle_request(now, &flow, &request, (tag, account));
            }
            Item::Answers(answers) => {
                for answer in answers {
                    self.pause.note_answer();
                    self.take_answer(now, answer);
                }
            }
            Item::Written { link, bytes, spare } => {
                spare.into_iter().for_each(|buffer| self.pool.recycle(buffer.into()));
                self.notifier.handle_written(link, bytes)
            }
            Item::LinkDown(link, dropped_at) => {
                self.notifier.handle_link_down(now, link, dropped_at)
            }
            Item::LinkUp(link) => self.notifier.handle_link_up(link),
            Item::Response { link, bytes } => {
                self.links.push_response(link, &packed[bytes], &mut self.pool)
            }
            Item::Notifies { link, from, bytes } => {
                if from != self.id {
                    self.pause.note_sent(bytes.len(), false);
                }
                self.links.push_notifies(now, link, from, bytes)
            }
        }
    }

    pub(super) fn deliver(&mut self, now: Time, shard: ShardId, item: Item) {
        if shard == self.id {
            self.handle_item(now, item, &[])
        } else {
            self.batches[usize::from(shard)].items.push(item)
        }
    }

    /// A refresh of a dialog that was not here when it came.
    fn serve_stray(
        &mut self,
        now: Time,
        stray: Submission<Option<Arc<str>>>,
        found: &[DialogCopies],
        is_certain: bool,
    ) {
        let (message, Submission { flow, tag, sender, .. }) = (stray.message(), &stray);
        let mut copies = found
            .iter()
            .filter_map(|all| Some((all, all.dialogs.iter().find(|one| one.tag == *tag)?)));
        let (request, moment, mut response) =
            (checked(&message), self.shared.clock.moment(), Vec::new());
        let mut serve = |notifier: &mut Notifier| {
            notifier.handle_request(now, flow, &request, (*tag, sender.as_ref()), &mut response)
        };
        match copies.next() {
            Some(copy) => self.with_flows(false, |notifier, flow_for| {
                notifier.serve_stray_refresh(moment, copy, flow_for, serve)
            }),
            None if is_certain || self.notifier.has_dialog(*tag) => serve(&mut self.notifier),
            None => response = stray.response(&Refusal::owner_unknown().into()),
        }
        self.send_response(&return_flow(&message, flow), &response);
    }
}
