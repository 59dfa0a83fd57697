//! Shapes on the Earth, and the tests of whether they touch. An [`Area`] is a union of polygons,
//! which are handled in the flat plane of longitude and latitude. Curved shapes are turned into
//! polygons, except that a subscriber's circle is usually tested as it is.

mod area;
mod bands;
mod curves;
mod disc;
mod near_edges;
pub(crate) mod overlap;
mod part;
mod plane;
mod ring;
mod wrapping;

pub use area::{Area, AreaBuilder};
pub use curves::TooLarge;
pub(crate) use disc::Disc;
pub(crate) use near_edges::NearEdges;
pub(crate) use part::Part;
pub(crate) use plane::{Cover, TOUCH_DEGREES};
pub use plane::{Point, Rect};
