mod lists;

pub use lists::{Reading, RecipientLists};
