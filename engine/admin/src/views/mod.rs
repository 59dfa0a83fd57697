//! Alerts and their areas as JSON.
//!
//! The API and the commands use the same views, so a script sees the same fields from both.

mod alert;
mod reading;
mod shape;

pub use alert::AlertView;
pub use reading::{Reading, Resolved};
pub use shape::Shape;

pub fn json(value: &impl serde::Serialize) -> String {
    simd_json::to_string(value).expect("strings, numbers and lists can be written")
}
