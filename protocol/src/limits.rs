//! The limits on the size and complexity of what the parsers accept, kept in one place. They bound
//! the memory and time that one message can cost, and are set above what real users send.

/// A SIP start line and its headers.
pub const HEAD_BYTES: usize = 64 * 1024;
pub const HEADER_LINES: usize = 512;
/// The body of a PUBLISH or NOTIFY, before and after decompression.
pub const ALERT_BYTES: usize = 5 * 1024 * 1024;
pub const ALERT_VERTICES: usize = 500_000;
pub const ALERTS_PER_BATCH: usize = 1024;
pub const REFERENCES: usize = 1024;
/// An alert's `sender` or `identifier`.
pub const NAME_BYTES: usize = 1024;
/// Distinct remarks kept about one alert.
pub const REMARKS: usize = 32;
/// The body of any other message; in practice a filter.
pub const FILTER_BYTES: usize = 256 * 1024;
pub const FILTERS_PER_SET: usize = 40;
pub const FILTER_PLACES: usize = 256;
pub const FILTER_ID_BYTES: usize = 256;
pub const XML_DEPTH: usize = 64;
pub const XML_NODES: u32 = 1_000_000;
/// Attributes and namespace declarations of one element.
pub const XML_ATTRIBUTES: usize = 64;
pub const MIME_PARTS: usize = 256;
pub const MIME_DEPTH: usize = 8;
pub const LOST_REQUEST_BYTES: usize = 256 * 1024;
pub const LOST_RESPONSE_BYTES: usize = 8 * 1024 * 1024;
/// The servers in a LoST path, and the mappings and services in a response.
pub const LOST_HOPS: usize = 16;
pub const LOST_MAPPINGS: usize = 64;
pub const LOST_SERVICES: usize = 1024;

/// A feed of alerts, and the entries that are read of it.
pub const FEED_BYTES: usize = 32 * 1024 * 1024;
pub const FEED_ENTRIES: usize = 10_000;
