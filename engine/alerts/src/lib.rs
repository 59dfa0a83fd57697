//! The rules about alerts: how one is read and located, what it repeats or retires, and for how
//! long it is offered.
//!
//! [`prepare`] does the heavy work for one alert, and depends on no other, so it can run on any
//! thread. The [`Registry`] then takes prepared alerts one at a time, has `graph` judge them, and
//! says what the store and the shards must be told. It is given the time and does no I/O, so the
//! intake and the simulation run the same code.

mod graph;
mod holds;
mod policy;
mod prepare;
mod publications;
mod rates;
mod registry;
mod suspensions;

pub use holds::{HeldCopy, Holds, check_second_person};
pub use policy::Policy;
pub use prepare::{
    Candidate, Preview, pool_for, prepare, prepare_again, prepare_parts, read_again,
};
pub use publications::{Publication, Publications, holds_at};
pub use rates::Rates;
pub use registry::{Admitted, LoadedAlert, Novelty, Record, Registry, Room};
pub use suspensions::Suspensions;
