//! Shapes on the Earth, and whether they touch.

mod area;
mod bands;
mod curves;
mod disc;
pub(crate) mod overlap;
mod part;
mod plane;
mod ring;
mod wrapping;

pub use area::{Area, AreaBuilder};
pub use curves::TooLarge;
pub(crate) use disc::Disc;
pub(crate) use part::Part;
pub(crate) use plane::{Cover, TOUCH_DEGREES};
pub use plane::{Point, Rect};
