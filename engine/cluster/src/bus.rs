//! NATS, as far as it is used: four streams to append to and read in order, and plain calls.
//!
//! Nothing is kept in consumers. A reader knows its own place, so one that has lost a server or a
//! leader merely asks again.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, RawMessageErrorKind};
use async_nats::jetstream::{self, ContextBuilder};
use async_nats::{Client, ConnectOptions};
use bytes::Bytes;
use futures_util::StreamExt;

use crate::Settings;

pub const TIMEOUT: Duration = Duration::from_millis(1500);
/// Leaves room for base 64 within NATS's default `max_payload`. Anything larger goes in parts.
pub const MESSAGE_BYTES: usize = 700_000;
/// So many messages are asked for one by one, before a consumer is made for the rest.
const SINGLE_READS: usize = 16;
const BATCH_MESSAGES: usize = 64;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// A message's first byte.
const WHOLE: u8 = 0;
const IN_PARTS: u8 = 1;

#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    /// Alerts, and what becomes of them and of dialogs, in one order for all nodes.
    Events,
    /// Each member's log of subscriptions.
    Logs,
    /// Who has acknowledged which alert.
    Deliveries,
    /// The latest of each subject: the identity, heartbeats and takeovers.
    Members,
}

impl Stream {
    const ALL: [Self; 4] = [Self::Events, Self::Logs, Self::Deliveries, Self::Members];

    fn name(self) -> String {
        format!("capcast_{}", ["events", "logs", "deliveries", "members"][self as usize])
    }

    fn subject(self, topic: &str, leaf: &str) -> String {
        format!("{}.{topic}.{leaf}", self.name().replace('_', "."))
    }

    fn config(self, replicas: usize) -> stream::Config {
        stream::Config {
            name: self.name(),
            subjects: vec![self.subject("*", "*")],
            num_replicas: replicas,
            max_age: [7 * DAY, Duration::ZERO, 3 * DAY, Duration::ZERO][self as usize],
            max_messages_per_subject: if self == Self::Members { 1 } else { -1 },
            ..Default::default()
        }
    }
}

pub struct Message {
    pub sequence: u64,
    pub topic: String,
    pub bytes: Bytes,
}

pub struct Bus {
    pub client: Client,
    jetstream: jetstream::Context,
    replicas: usize,
}

impl Bus {
    /// It goes on connecting, and connecting again, by itself.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let options = ConnectOptions::new()
            .name(format!("capcast {}", settings.node))
            .retry_on_initial_connect()
            .ping_interval(Duration::from_secs(1))
            .connection_timeout(Duration::from_secs(1))
            .request_timeout(Some(TIMEOUT))
            .reconnect_delay_callback(|attempts| {
                Duration::from_millis(50 * attempts.min(10) as u64)
            });
        let client = settings.secure(options)?.connect(&settings.servers[..]).await?;
        let jetstream =
            ContextBuilder::new().timeout(TIMEOUT).ack_timeout(TIMEOUT).build(client.clone());
        Ok(Self { client, jetstream, replicas: settings.replicas })
    }

    pub async fn make_streams(&self) -> Result<()> {
        for stream in Stream::ALL {
            self.jetstream
                .get_or_create_stream(stream.config(self.replicas))
                .await
                .with_context(|| format!("cannot open the stream {}", stream.name()))?;
        }
        Ok(())
    }

    /// Gives its sequence number once it is replicated. An attempt with the same `id` adds nothing.
    pub async fn append(
        &self,
        stream: Stream,
        topic: &str,
        bytes: &[u8],
        id: Option<u128>,
    ) -> Result<u64> {
        let message = PublishMessage::build().payload(self.pack(stream, topic, bytes).await?);
        let message =
            id.into_iter().fold(message, |message, id| message.message_id(format!("{id:x}")));
        self.publish(stream.subject(topic, "main"), message)
            .await?
            .context("the stream refused a message")
    }

    /// The same, unless the topic's latest message is another than `latest`; 0 stands for none.
    pub async fn replace(&self, topic: &str, latest: u64, bytes: &[u8]) -> Result<Option<u64>> {
        let message = PublishMessage::build().payload([&[WHOLE], bytes].concat().into());
        self.publish(
            Stream::Members.subject(topic, "main"),
            message.expected_last_subject_sequence(latest),
        )
        .await
    }

    async fn publish(&self, subject: String, message: PublishMessage) -> Result<Option<u64>> {
        self.check_connection()?;
        match tokio::time::timeout(TIMEOUT, async {
            self.jetstream.send_publish(subject, message).await?.await
        })
        .await?
        {
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            acknowledgement => Ok(Some(acknowledgement?.sequence)),
        }
    }

    /// What is sent without a connection would arrive long after it was given up.
    pub fn check_connection(&self) -> Result<()> {
        match self.client.connection_state() {
            async_nats::connection::State::Connected => Ok(()),
            _ => bail!(
                "there is no connection to a NATS server; are the servers and credentials right?"
            ),
        }
    }

    /// One message for these bytes. If they are too many, it says where in the stream they lie.
    pub async fn pack(&self, stream: Stream, topic: &str, bytes: &[u8]) -> Result<Bytes> {
        if bytes.len() <= MESSAGE_BYTES {
            return Ok([&[WHOLE], bytes].concat().into());
        }
        let mut packed = vec![IN_PARTS];
        for part in bytes.chunks(MESSAGE_BYTES) {
            let message = PublishMessage::build().payload(Bytes::copy_from_slice(part));
            packed.extend(
                self.publish(stream.subject(topic, "part"), message)
                    .await?
                    .unwrap_or_default()
                    .to_be_bytes(),
            );
        }
        Ok(packed.into())
    }

    /// Empty if a part has been cleared away.
    pub async fn unpack(&self, stream: Stream, packed: Bytes) -> Result<Bytes> {
        let [IN_PARTS, sequences @ ..] = &packed[..] else {
            return Ok(packed.slice(packed.len().min(1)..));
        };
        let (handle, mut bytes) = (self.handle(stream).await?, Vec::new());
        for &sequence in sequences.as_chunks().0 {
            match handle.get_raw_message(u64::from_be_bytes(sequence)).await {
                Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => {
                    return Ok(Bytes::new());
                }
                part => bytes.extend(part?.payload),
            }
        }
        Ok(bytes.into())
    }

    /// Gives `each` the messages of a topic, or with `*` of all, from after this sequence number
    /// until there are no more.
    pub async fn read(
        &self,
        stream: Stream,
        topic: &str,
        mut after: u64,
        mut each: impl FnMut(Message) -> ControlFlow<()>,
    ) -> Result<()> {
        let (handle, filter) = (self.handle(stream).await?, stream.subject(topic, "main"));
        let mut take = async |sequence, subject: &str, packed| {
            let topic = subject.rsplit('.').nth(1).unwrap_or_default().to_owned();
            anyhow::Ok(
                each(Message { sequence, topic, bytes: self.unpack(stream, packed).await? })
                    .is_break(),
            )
        };
        loop {
            for _ in 0..SINGLE_READS {
                let message = match handle
                    .raw_message_builder()
                    .sequence(after + 1)
                    .next_by_subject(&filter)
                    .send()
                    .await
                {
                    Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => {
                        return Ok(());
                    }
                    message => message?,
                };
                after = message.sequence;
                if take(after, &message.subject, message.payload).await? {
                    return Ok(());
                }
            }
            let consumer = handle.create_consumer(reader(&filter, after)).await?;
            let (mut has_more, mut delivered) = (true, 0);
            while std::mem::take(&mut has_more) {
                let mut batch = consumer.fetch().max_messages(BATCH_MESSAGES).messages().await?;
                while let Some(message) = tokio::time::timeout(TIMEOUT, batch.next()).await? {
                    let message = message.map_err(anyhow::Error::from_boxed)?;
                    let info = message.info().map_err(anyhow::Error::from_boxed)?;
                    // Nothing is sent again, so a gap must not be passed over.
                    anyhow::ensure!(
                        info.consumer_sequence == delivered + 1,
                        "a message was lost on its way"
                    );
                    (after, delivered, has_more) =
                        (info.stream_sequence, delivered + 1, info.pending > 0);
                    if take(after, &message.subject, message.payload.clone()).await? {
                        return Ok(());
                    }
                }
            }
        }
    }

    pub async fn last_sequence(&self, stream: Stream) -> Result<u64> {
        Ok(self.handle(stream).await?.get_info().await?.state.last_sequence)
    }

    /// Drops a topic's messages up to this sequence number.
    pub async fn purge(&self, stream: Stream, topic: &str, last: u64) -> Result<()> {
        self.handle(stream)
            .await?
            .purge()
            .filter(stream.subject(topic, "*"))
            .sequence(last + 1)
            .await?;
        Ok(())
    }

    async fn handle(&self, stream: Stream) -> Result<stream::Stream<()>> {
        self.check_connection()?;
        Ok(self.jetstream.get_stream_no_info(stream.name()).await?)
    }
}

fn reader(filter: &str, after: u64) -> pull::Config {
    pull::Config {
        filter_subject: filter.into(),
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after + 1 },
        ack_policy: AckPolicy::None,
        inactive_threshold: Duration::from_secs(10),
        num_replicas: 1,
        memory_storage: true,
        ..Default::default()
    }
}
