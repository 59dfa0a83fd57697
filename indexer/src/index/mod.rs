//! Holds one shard's subscribers by place, so that those in an alert's area can be found without
//! testing them all. Subscribers are grouped into buckets, and only the buckets go into an R-tree,
//! which keeps it small. A bucket is a square of a grid, a gazetteer region, or the group of those
//! who want alerts for everywhere.

mod cell;
mod cursor;
mod listing;
mod walk;

use std::sync::Arc;

use cell::{Cell, FixedPoint};
pub use cursor::Cursor;
use foldhash::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use slab::Slab;
pub use walk::Walk;

use crate::gazetteer::Gazetteer;
use crate::place::{Form, Place, Target};
use crate::region::{Region, RegionId};
use crate::shape::{Area, Disc, Rect};

/// Once a bucket has this many members, newcomers go to a finer cell if there is one. Points
/// are so quick to test that fewer, larger buckets are cheaper.
const BUCKET_MEMBERS: usize = 256;
const BUCKET_POINTS: usize = 1024;

/// An R-tree over buckets of subscribers, who are known by small integer keys.
///
/// A subscriber has one or more places and a mask of topics. A member never moves between
/// buckets, and knows its position in its own. So every change takes constant time however many
/// share a point, and none makes a [`Cursor`] miss anyone.
#[derive(Default)]
pub struct Index {
    tree: RTree<GeomWithData<Rectangle<[f64; 2]>, u32>>,
    buckets: Slab<Bucket>,
    bucket_numbers: HashMap<BucketKey, u32>,
    /// Where each key's first place is.
    first_members: Vec<MemberRef>,
    further_members: HashMap<u32, Vec<MemberRef>>,
    areas: Slab<Arc<Area>>,
    /// Where the last newcomer found room, and the search for the next one begins.
    usual_scale: u8,
    /// How often regions have been given new shapes.
    reshapings: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum BucketKey {
    Everywhere,
    Cell(Cell),
    Region(RegionId),
}

struct Bucket {
    key: BucketKey,
    /// The shape that all members share, if the key is a region.
    region: Option<Arc<Region>>,
    members: Vec<Member>,
    /// If the key is a cell: a point of each member's place. Those in a bucket that an alert
    /// covers are never read.
    anchors: Vec<FixedPoint>,
    /// Likewise, unless the members are points.
    extents: Vec<PackedExtent>,
}

#[derive(Clone, Copy)]
struct Member {
    key: u32,
    topics: u16,
    /// Which of the subscriber's places this is.
    ordinal: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Disc(f32),
    Area(u32),
}

/// An [`Extent`] in four bytes. No radius is negative, so the sign marks an area.
#[derive(Clone, Copy, PartialEq)]
struct PackedExtent(u32);

impl PackedExtent {
    const AREA: u32 = 1 << 31;

    fn of(extent: Extent) -> Self {
        match extent {
            Extent::Disc(radius) => Self(radius.abs().to_bits()),
            Extent::Area(at) => Self(at | Self::AREA),
        }
    }

    #[inline]
    fn get(self) -> Extent {
        match self.0 & Self::AREA {
            0 => Extent::Disc(f32::from_bits(self.0)),
            _ => Extent::Area(self.0 & !Self::AREA),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct MemberRef {
    bucket: u32,
    position: u32,
}

impl MemberRef {
    const NONE: Self = Self { bucket: u32::MAX, position: 0 };
}

impl Index {
    /// Enters a subscriber, in place of any with this key.
    pub fn insert(&mut self, key: u32, topics: u16, places: &[Place]) {
        self.remove(key);
        if self.first_members.len() <= key as usize {
            self.first_members.resize(key as usize + 1, MemberRef::NONE);
        }
        for (place, ordinal) in places.iter().zip(0..=u16::MAX) {
            let (bucket, anchor, extent) = self.choose_bucket(place);
            let Bucket { members, anchors, extents, .. } = &mut self.buckets[bucket as usize];
            let member_ref = MemberRef { bucket, position: members.len() as u32 };
            push_sparingly(members, Member { key, topics, ordinal });
            anchor.into_iter().for_each(|anchor| push_sparingly(anchors, anchor));
            extent.into_iter().for_each(|it| push_sparingly(extents, PackedExtent::of(it)));
            match ordinal {
                0 => self.first_members[key as usize] = member_ref,
                _ => self.further_members.entry(key).or_default().push(member_ref),
            }
        }
    }

    pub fn remove(&mut self, key: u32) {
        if self.member_refs(key).next().is_none() {
            return;
        }
        while let Some(member_ref) = self.further_members.get_mut(&key).and_then(Vec::pop) {
            self.remove_member(member_ref);
        }
        self.further_members.remove(&key);
        let member_ref = std::mem::replace(&mut self.first_members[key as usize], MemberRef::NONE);
        self.remove_member(member_ref);
    }

    /// A subscriber's topics and places.
    pub fn get(&self, key: u32) -> Option<(u16, Vec<Place>)> {
        let (bucket, first) = self.members(key).next()?;
        Some((
            bucket.members[first].topics,
            self.members(key).map(|(bucket, at)| self.place(bucket, at)).collect(),
        ))
    }

    pub fn topics(&self, key: u32) -> u16 {
        self.members(key).next().map_or(0, |(bucket, first)| bucket.members[first].topics)
    }

    /// Those of each of a subscriber's places.
    pub fn bounds(&self, key: u32) -> impl Iterator<Item = Rect> {
        self.members(key).map(|(bucket, at)| self.place(bucket, at).bounds())
    }

    /// Whether a [`Cursor`] for this target and these topics would find the subscriber.
    pub fn matches(&self, key: u32, target: &Target, topics: u16) -> bool {
        self.members(key).any(|(bucket, at)| {
            bucket.members[at].topics & topics != 0 && target.touches(&self.place(bucket, at))
        })
    }

    /// Gives regions the shapes that they have in a new gazetteer. One that it lacks keeps its own.
    pub fn follow(&mut self, gazetteer: &Gazetteer) {
        self.reshapings += 1;
        for (at, bucket) in &mut self.buckets {
            let Some(old) = &bucket.region else { continue };
            let new = gazetteer.successor(old);
            bucket.tree_entry(at as u32).and_then(|entry| self.tree.remove(&entry));
            bucket.region = Some(new);
            bucket.tree_entry(at as u32).into_iter().for_each(|entry| self.tree.insert(entry));
        }
    }

    fn member_refs(&self, key: u32) -> impl Iterator<Item = &MemberRef> {
        let first = self
            .first_members
            .get(key as usize)
            .filter(|&&member_ref| member_ref != MemberRef::NONE);
        first.into_iter().chain(self.further_members.get(&key).into_iter().flatten())
    }

    fn members(&self, key: u32) -> impl Iterator<Item = (&Bucket, usize)> {
        self.member_refs(key).map(|member_ref| {
            (&self.buckets[member_ref.bucket as usize], member_ref.position as usize)
        })
    }

    fn place(&self, bucket: &Bucket, at: usize) -> Place {
        let extent = bucket.extents.get(at).map(|extent| extent.get());
        Place(match (bucket.anchors.get(at).map(|&anchor| anchor.into()), extent) {
            (Some(centre), Some(Extent::Disc(radius))) => Form::Disc(Disc { centre, radius }),
            (_, Some(Extent::Area(area))) => Form::Area(Arc::clone(&self.areas[area as usize])),
            (Some(point), None) => Form::Point(point),
            (None, _) => bucket.region.clone().map_or(Form::Everywhere, Form::Region),
        })
    }

    fn choose_bucket(&mut self, place: &Place) -> (u32, Option<FixedPoint>, Option<Extent>) {
        let shared = |bucket| (bucket, None, None);
        let (anchor, size) = match &place.0 {
            Form::Everywhere => return shared(self.bucket(BucketKey::Everywhere, None)),
            Form::Region(region) => {
                return shared(self.bucket(BucketKey::Region(region.id()), Some(region)));
            }
            Form::Point(point) => (*point, None),
            Form::Disc(disc) => (disc.centre, Some((disc.bounds(), Extent::Disc(disc.radius)))),
            Form::Area(area) => {
                let extent = Extent::Area(self.areas.insert(Arc::clone(area)) as u32);
                (area.anchor().unwrap_or(area.bounds().centre()), Some((area.bounds(), extent)))
            }
        };
        let (anchor, scale) = (anchor.into(), self.usual_scale);
        let cell = size.map_or_else(
            || Cell::of_point(anchor, scale),
            |(bounds, _)| Cell::new(anchor, &bounds, scale),
        );
        (self.bucket_with_room(cell, anchor), Some(anchor), size.map(|(_, extent)| extent))
    }

    /// Goes up to a cell that has a bucket, and then down while that is full.
    fn bucket_with_room(&mut self, mut cell: Cell, anchor: FixedPoint) -> u32 {
        while !self.bucket_numbers.contains_key(&BucketKey::Cell(cell))
            && let Some(coarser) = cell.coarser(anchor)
        {
            cell = coarser;
        }
        let most = if cell.is_for_points() { BUCKET_POINTS } else { BUCKET_MEMBERS };
        loop {
            let bucket = self.bucket(BucketKey::Cell(cell), None);
            match cell.finer(anchor) {
                Some(finer) if self.buckets[bucket as usize].members.len() >= most => cell = finer,
                _ => {
                    self.usual_scale = cell.scale();
                    return bucket;
                }
            }
        }
    }

    fn bucket(&mut self, key: BucketKey, region: Option<&Arc<Region>>) -> u32 {
        *self.bucket_numbers.entry(key).or_insert_with(|| {
            let at = self.buckets.insert(Bucket {
                key,
                region: region.cloned(),
                members: Vec::new(),
                anchors: Vec::new(),
                extents: Vec::new(),
            });
            if let Some(entry) = self.buckets[at].tree_entry(at as u32) {
                self.tree.insert(entry);
            }
            at as u32
        })
    }

    fn remove_member(&mut self, member_ref: MemberRef) {
        let Bucket { members, anchors, extents, .. } =
            &mut self.buckets[member_ref.bucket as usize];
        swap_remove_and_shrink(members, member_ref);
        swap_remove_and_shrink(anchors, member_ref);
        if let Some(Extent::Area(at)) =
            swap_remove_and_shrink(extents, member_ref).map(PackedExtent::get)
        {
            self.areas.remove(at as usize);
        }
        match members.get(member_ref.position as usize) {
            Some(moved) if moved.ordinal == 0 => {
                self.first_members[moved.key as usize] = member_ref
            }
            Some(moved) => {
                let further =
                    self.further_members.get_mut(&moved.key).expect("each member is referred to");
                further[usize::from(moved.ordinal) - 1] = member_ref;
            }
            None => {}
        }
        if members.is_empty() {
            let bucket = self.buckets.remove(member_ref.bucket as usize);
            self.bucket_numbers.remove(&bucket.key);
            bucket.tree_entry(member_ref.bucket).and_then(|entry| self.tree.remove(&entry));
        }
    }
}

/// Doubling would leave a third of all columns' memory unused.
fn push_sparingly<T>(column: &mut Vec<T>, item: T) {
    if column.len() == column.capacity() {
        column.reserve_exact(4 + column.len() / 4);
    }
    column.push(item);
}

/// The last one takes its place.
fn swap_remove_and_shrink<T>(column: &mut Vec<T>, member_ref: MemberRef) -> Option<T> {
    let taken = (!column.is_empty()).then(|| column.swap_remove(member_ref.position as usize));
    if column.len() < column.capacity() / 4 {
        column.shrink_to(column.len() * 2);
    }
    taken
}

impl Bucket {
    fn tree_entry(&self, at: u32) -> Option<GeomWithData<Rectangle<[f64; 2]>, u32>> {
        let bounds = match self.key {
            BucketKey::Cell(cell) => cell.bounds(),
            _ => self.region.as_ref()?.area().bounds(),
        };
        Some(GeomWithData::new(Rectangle::from_aabb(bounds.envelope()), at))
    }
}
