//! The shape that a civic address stands for, shared by all subscribers who give that address. A
//! region is identified by its address, so it stays the same region when boundaries are reloaded.
//! If a reload drops the address, its subscribers keep the old shape, and the region is marked as
//! an orphan.

use rstar::{AABB, RTreeObject};
use sha2::{Digest, Sha256};

use crate::shape::{Area, AreaBuilder, overlap};

/// An element of a civic address. A greater number is a narrower element.
pub type CivicElement = u8;

/// A hash of the address, and so the same in every gazetteer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RegionId([u8; 12]);

/// The shape of a civic address. All who give that address share it.
#[derive(Debug)]
pub struct Region {
    id: RegionId,
    address: Vec<(CivicElement, String)>,
    area: Area,
    /// The gazetteer that it came from has been replaced by one without it.
    is_orphan: bool,
}

impl Region {
    pub(crate) fn new(address: Vec<(CivicElement, String)>, area: Area) -> Self {
        let hash: [u8; 32] = Sha256::digest(format!("{address:?}")).into();
        Self { id: RegionId(std::array::from_fn(|at| hash[at])), address, area, is_orphan: false }
    }

    /// A copy that keeps this shape, for use after the gazetteer has dropped the address.
    pub(crate) fn orphaned(&self) -> Self {
        let mut area = AreaBuilder::default();
        area.area(&self.area);
        Self { is_orphan: true, ..Self::new(self.address.clone(), area.build()) }
    }

    pub fn address(&self) -> &[(CivicElement, String)] {
        &self.address
    }

    pub(crate) fn is_orphan(&self) -> bool {
        self.is_orphan
    }

    pub(crate) fn id(&self) -> RegionId {
        self.id
    }

    /// Whether the two have more in common than a border, or a sliver along one.
    pub fn overlaps(&self, area: &Area) -> bool {
        overlap::is_more_than_border(area, &self.area)
    }

    pub fn area(&self) -> &Area {
        &self.area
    }
}

impl RTreeObject for Region {
    type Envelope = AABB<[f64; 2]>;

    fn envelope(&self) -> Self::Envelope {
        self.area.bounds().envelope()
    }
}
