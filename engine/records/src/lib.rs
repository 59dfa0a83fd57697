//! The stored format, version 1: every key and value that the engine writes. It does no I/O.
//!
//! Values are in postcard's encoding, which has no field names. **Any change to these types needs a
//! new format version and a migration.** Times are milliseconds since 1970.

mod alert;
pub mod log;
mod replication;
mod saved;
mod subscription;
mod table;
#[cfg(test)]
mod tests;
mod whole_list;

pub use alert::{
    AlertRecord, Effect, HeldRecord, KeyRecord, MessageRecord, PublicationRecord, ReportRecord,
    Source, alert_key, key_record, name_of,
};
pub use replication::{Claim, DialogCopies, DialogCopy, MemberRecord, Replicated};
pub use saved::{Pages, Saved, decode, leading};
pub use subscription::{FilterRecord, FlowRecord, SubscriptionRecord, Traits};
pub use table::{Table, Write};
pub use whole_list::WholeList;
