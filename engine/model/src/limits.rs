//! The limits of the engine's queues and tables.
//!
//! They stand in one place, so that one can see how much memory and work a stranger or a fault can
//! cause. Those of the parsers are in `capcast_protocol::limits`.

use crate::time::{HOUR, MINUTE, SECOND};

// For each untrusted address; an IPv6 /64 counts as one.
pub const ADDRESS_SUBSCRIPTIONS: u32 = 4096;
/// Subscribers that are sent every Update and Cancel, on each shard.
pub const ADDRESS_RELAYS: usize = 4;
pub const ADDRESS_CONNECTIONS: u32 = 4096;
pub const ADDRESS_REQUEST_BURST: u64 = 4096;
pub const ADDRESS_REQUESTS_PER_SECOND: u64 = 500;
/// What an address that has not answered a NOTIFY may be sent, for each byte that it sent.
pub const AMPLIFICATION: usize = 3;

/// Wrong passwords for one name: so many at once, and then one each second.
pub const GUESS_BURST: u64 = 20;

// For each subscription.
/// The URIs, tags, Call-ID and route set that every NOTIFY repeats.
pub const DIALOG_BYTES: usize = 8192;
/// The vertices that a filter's ellipses, arc bands and vast circles may come to.
pub const FILTER_CURVE_VERTICES: usize = 10_000;
/// The alerts in force that are entered as owed to a newcomer at a time. More follow as they go.
pub const BACKLOG_STEP: usize = 2 * MULTIPART_ALERTS;
/// So many vertices of a filter count as one more request against its address.
pub const VERTICES_PER_REQUEST: usize = 8;

// For each NOTIFY.
/// RFC 3261 §18.1.1 wants anything larger sent over a stream.
pub const UNFRAGMENTED_BYTES: usize = 1300;
pub const DATAGRAM_BYTES: usize = 65_507;
/// The body that fits a datagram with any dialog's headers.
pub const DATAGRAM_BODY_BYTES: usize = DATAGRAM_BYTES - DIALOG_BYTES - 2048;
/// The sizes that shorter copies are cut to: for a datagram, for the read buffers that proxies
/// commonly have, and for what usually fits an unfragmented datagram.
pub const SHORTER_BODY_BYTES: [usize; 4] = [DATAGRAM_BODY_BYTES, 13_000, 2800, 800];
pub const MULTIPART_ALERTS: usize = 64;
pub const MULTIPART_STREAM_BYTES: usize = 1 << 20;
pub const MULTIPART_DATAGRAM_BYTES: usize = 32 << 10;

// For each shard.
/// NOTIFYs handed to one connection and not yet written. The rest wait as four bytes each.
pub const LINK_WINDOW_BYTES: usize = 128 << 10;
/// Responses queued on one connection, beyond which it is not read.
pub const LINK_RESPONSE_BYTES: usize = 256 << 10;
/// Datagrams handed to the kernel and not yet sent.
pub const UNSENT_DATAGRAMS: usize = 512;
/// The same for responses, which are dropped past it.
pub const UNSENT_RESPONSES: usize = 16_384;
/// Connections tried in one second, for NOTIFYs that are too large for UDP.
pub const TCP_FALLBACK_ATTEMPTS: usize = 256;
/// Parts of messages held for untrusted connections.
pub const UNFINISHED_BYTES: usize = 256 << 20;
/// Subscriptions from UDP addresses that have never answered, and so may be forged.
pub const UNPROVEN_SUBSCRIPTIONS: usize = 65_536;
/// New subscriptions from untrusted addresses in a tenth of a second, while an alert is going out.
pub const NEWCOMERS_DURING_FAN_OUT: u32 = 1000;
/// Responses that wait for the disk.
pub const WAITING_RESPONSE_BYTES: usize = 32 << 20;
/// Outdated subscriptions on disk, beyond as many bytes as the current ones have.
pub const OUTDATED_LOG_BYTES: usize = 16 << 20;
/// Operators' questions that wait, and the dialogs that one of them is told about.
pub const QUESTIONS: usize = 16;
pub const EXPLAINED_DIALOGS: usize = 100;
/// Counts of those who are owed an alert, beyond which further proxies are counted together.
pub const OWED_COUNTS: usize = 4096;
/// Subscribers that are sent every Update and Cancel.
pub const DOWNSTREAM_RELAYS: usize = 256;
pub const MAILBOX_ITEMS: usize = 256;
/// What may wait for another shard's full mailbox before connections are no longer read.
pub const SHARD_BATCH_BYTES: usize = 4 << 20;

// For each connection.
/// How long a write or a half-sent message may take.
pub const STALL: u64 = 32 * SECOND;
/// How long an untrusted connection without subscriptions may be silent.
pub const IDLE: u64 = 2 * MINUTE;

// For the intake.
pub const QUEUED_SUBMISSIONS: usize = 128;
/// Those that it has taken from that queue and put in order. Past this, the least urgent is refused.
pub const WAITING_SUBMISSIONS: usize = 192;
pub const REMEMBERED_ALERTS: usize = 1_000_000;
pub const ACTIVE_ALERT_BYTES: usize = 1 << 30;
/// The vertices of an alert's area, with its circles drawn and its geocodes left out.
pub const DRAWN_VERTICES: usize = 2_000_000;
/// The same for all the alerts of a request. It leaves room for the others beside one that is refused.
pub const REQUEST_DRAWN_VERTICES: usize = 2 * DRAWN_VERTICES;
/// How long after its end an alert can still be cancelled, and a repeat of it recognised.
pub const ALERT_MEMORY: u64 = 24 * HOUR;
/// The Updates of one message that can keep its Cancel from their areas. Others' areas get it.
pub const STANDING_UPDATES: usize = 128;
pub const PUBLICATIONS_PER_ALERT: usize = 16;
pub const NONCE_LIFETIME: u64 = 5 * MINUTE;
/// Used nonces, and likewise responses kept for retransmissions.
pub const RECENT_REQUESTS: usize = 100_000;
pub const RECENT_RESPONSE_BYTES: usize = 64 << 20;
pub const WARNINGS: usize = 40;
pub const HELD_PER_PUBLISHER: usize = 16;

// For what waits to be written.
/// Audit entries that wait for a disk that fails or hangs.
pub const AUDIT_BACKLOG_BYTES: usize = 64 << 20;
/// Writes that wait for a disk that fails or hangs. Past this, the store is given up until the next
/// start, and stays as it was when it failed.
pub const STORE_BACKLOG_BYTES: usize = 1 << 30;
/// Lines of the log that wait for whoever reads standard error.
pub const LOG_BACKLOG_BYTES: usize = 4 << 20;

// For HTTP.
pub const ADMIN_CONNECTIONS: usize = 128;
pub const PUBLIC_CONNECTIONS: usize = 2048;
pub const ADDRESS_HTTP_CONNECTIONS: u32 = 128;
/// Threads that read LoST requests and write responses and feeds.
pub const HTTP_WORKERS: usize = 2;
/// Requests to LoST peers that are under way, and peers asked for one request.
pub const LOST_RECURSIONS: usize = 64;
pub const LOST_PEERS_ASKED: usize = 8;
/// Asked one after the other, while an emergency call waits.
pub const LOST_PEERS_PER_CALL: usize = 2;
/// A larger boundary goes by reference, even if it was asked for by value.
pub const LOST_VERTICES_BY_VALUE: usize = 2000;
/// So many bytes of a request and its response count as one more request against its address.
pub const LOST_BYTES_PER_REQUEST: usize = 2048;
pub const FEED_RADIUS_METRES: f64 = 100_000.0;
/// The entries of all feeds that are kept written.
pub const CACHED_FEED_ENTRIES: usize = 20_000;
/// The areas of a chain's earlier messages in which feeds list its latest.
pub const INHERITED_AUDIENCES: usize = 256;

// For the operators' API.
/// Requests that may wait for the intake only to look, so that they never crowd out an alert.
pub const READ_ONLY_REQUESTS: usize = 8;
/// Threads that read and describe alerts. Publishing has as many of its own, and so has the audit record.
pub const API_WORKERS: usize = 2;
pub const OPERATOR_SESSIONS: usize = 32;
pub const SESSION_LIFETIME: u64 = 12 * HOUR;
/// Failing servers of one kind that the status names.
pub const OUTAGES_PER_ROLE: usize = 16;
pub const JSON_BODY_BYTES: usize = 16 << 10;
/// The next hops with overdue subscribers that get a sentence of their own.
pub const OVERDUE_HOPS_NAMED: usize = 16;
pub const LISTED_ITEMS: usize = 2000;
pub const LISTED_REPORT_BYTES: usize = 8 << 20;
/// Alerts that stay in the list after the shards have let them go.
pub const PAST_ALERTS: usize = 256;
pub const AUDIT_BYTES_PER_REQUEST: u64 = 4 << 20;
/// Beyond these a map gets coarser outlines and squares.
pub const MAP_VERTICES: usize = 200_000;
pub const MAP_SQUARES: usize = 20_000;
/// A square with fewer subscribers is not shown, so that the map never shows a single person.
pub const LEAST_CROWD: u64 = 10;

// For sensors' reports and emergency calls.

/// Past half of either, a publisher that has a fiftieth already is refused.
pub const REPORTS: usize = 50_000;
pub const REPORT_BYTES: usize = 256 << 20;
pub const REPORT_SHARES: usize = 50;
pub const REPORT_PLACE_BYTES: usize = 32 << 10;
pub const INCIDENTS_PER_REPORT: usize = 16;
/// Requests of one kind that wait, and that are being dealt with.
pub const QUEUED_MESSAGES: usize = 256;
pub const MESSAGE_WORKERS: usize = 32;
/// Reports that are being passed to the webhook, and as many to answering points.
pub const REPORT_FORWARDERS: usize = 8;

// For relays.

/// Alerts from upstream that the intake has turned away for now.
pub const RELAYED_ALERTS_WAITING: usize = 256;
/// A feed's links that are followed at once, and before the feed is looked at again.
pub const PARALLEL_FETCHES: usize = 8;
pub const FETCHES_PER_POLL: usize = 64;
pub const REDIRECTS: usize = 5;
/// Servers commonly refuse stanzas of more than 256 KiB. A larger alert is shortened.
pub const XMPP_ALERT_BYTES: usize = 200_000;
/// What we read of one stanza. The largest is the list of a node's items.
pub const XMPP_STANZA_BYTES: usize = 16 << 20;

// For a cluster.

/// What waits for NATS. Past these it is dropped, and all is stated afresh when NATS is back.
pub const UNSHARED_EVENT_BYTES: usize = 512 << 20;
pub const UNSHARED_LOG_BYTES: usize = 256 << 20;
/// Batches of events that are set aside while the intake waits for something else.
pub const POSTPONED_EVENT_BATCHES: usize = 64;
/// What is fetched before any of it is acted on.
pub const CATCH_UP_BYTES: usize = 256 << 20;
/// Refreshes of other nodes' dialogs that wait, and those that one question asks about.
pub const STRAY_REFRESHES: usize = 8192;
pub const STRAY_REFRESHES_PER_CALL: usize = 256;
/// Calls that are under way, in each direction.
pub const CALLS: usize = 32;
/// Batches of answers and of used nonces that wait to go to other nodes.
pub const QUEUED_NOTES: usize = 4096;
pub const TAKEN_OVER_PER_TURN: usize = 1024;
pub const EARLY_ACKNOWLEDGEMENTS: usize = 4_000_000;
/// The latest alerts, whose totals a heartbeat carries.
pub const TOTALS_PER_HEARTBEAT: usize = 256;
/// Likewise counts of those who are owed them.
pub const OWED_PER_HEARTBEAT: usize = 2048;
