mod asker;
mod owed;
mod question;
mod recipient_count;
mod statistics;

pub use asker::Asker;
pub use owed::OwedCount;
pub use question::OpenQuestion;
pub use recipient_count::RecipientCount;
pub use statistics::Statistics;
