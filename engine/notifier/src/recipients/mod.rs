mod lists;
mod owing;

pub use lists::{Reading, RecipientLists};
