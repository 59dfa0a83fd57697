//! Finds the subscribers who are in an alert's area. This crate knows no SIP and no XML.
//!
//! Subscribers' [`Place`]s go into an [`Index`]. An alert is one or more [`Target`]s, and a
//! [`Cursor`] finds the subscribers that one touches, a slice at a time.
//!
//! Nobody inside is missed, and nobody more than 30 m outside is found. Polygon edges are straight
//! in latitude and longitude; distances are on WGS 84.
//!
//! This crate is internal to capcast: its items may change in any release.

#![forbid(unsafe_code)]

pub mod gazetteer;
mod index;
mod place;
mod place_record;
mod region;
mod shape;
mod target_index;

pub use index::{Cursor, Index, Walk};
pub use place::{Place, Target};
pub use place_record::PlaceRecord;
pub use shape::{Area, AreaBuilder, Point, Rect, TooLarge};
pub use target_index::TargetIndex;
