//! The subscriptions of one shard, by place.

mod cell;
mod cursor;

use std::sync::Arc;

use cell::{Cell, Fixed};
pub use cursor::Cursor;
use foldhash::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use slab::Slab;

use crate::gazetteer::{Gazetteer, Region, RegionId};
use crate::place::{Form, Place, Target};
use crate::shape::{Area, Disc, Rect};

/// Once a bucket has this many members, newcomers go to a finer cell if there is one.
const BUCKET_MEMBERS: usize = 256;

/// An R-tree over buckets of subscribers, who are known by small integer keys.
///
/// A subscriber has one or more places and a mask of topics. A member never moves between
/// buckets, and knows its position in its own. So every change takes constant time however many
/// share a point, and none makes a [`Cursor`] miss anyone.
#[derive(Default)]
pub struct Index {
    tree: RTree<GeomWithData<Rectangle<[f64; 2]>, u32>>,
    buckets: Slab<Bucket>,
    by_home: HashMap<Home, u32>,
    /// Where each key's first place is.
    seats: Vec<Seat>,
    further_seats: HashMap<u32, Vec<Seat>>,
    areas: Slab<Arc<Area>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Home {
    Everywhere,
    Cell(Cell),
    Region(RegionId),
}

struct Bucket {
    home: Home,
    /// The shape that all members share, if the home is a region.
    region: Option<Arc<Region>>,
    members: Vec<Member>,
}

#[derive(Clone, Copy)]
struct Member {
    key: u32,
    /// A point that belongs to the place.
    anchor: Fixed,
    extent: Extent,
    topics: u16,
    /// Which of the subscriber's places this is.
    ordinal: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    /// The bucket's home says it all.
    Shared,
    Point,
    Disc(f32),
    Area(u32),
}

#[derive(Clone, Copy, PartialEq)]
struct Seat {
    bucket: u32,
    position: u32,
}

impl Seat {
    const NONE: Self = Self { bucket: u32::MAX, position: 0 };
}

impl Index {
    /// Enters a subscriber, in place of any with this key.
    pub fn insert(&mut self, key: u32, topics: u16, places: &[Place]) {
        self.remove(key);
        if self.seats.len() <= key as usize {
            self.seats.resize(key as usize + 1, Seat::NONE);
        }
        for (place, ordinal) in places.iter().zip(0..=u16::MAX) {
            let (bucket, anchor, extent) = self.find_room(place);
            let members = &mut self.buckets[bucket as usize].members;
            let seat = Seat { bucket, position: members.len() as u32 };
            members.push(Member { key, anchor, extent, topics, ordinal });
            match ordinal {
                0 => self.seats[key as usize] = seat,
                _ => self.further_seats.entry(key).or_default().push(seat),
            }
        }
    }

    pub fn remove(&mut self, key: u32) {
        if self.seats(key).next().is_none() {
            return;
        }
        while let Some(seat) = self.further_seats.get_mut(&key).and_then(Vec::pop) {
            self.vacate(seat);
        }
        self.further_seats.remove(&key);
        let seat = std::mem::replace(&mut self.seats[key as usize], Seat::NONE);
        self.vacate(seat);
    }

    /// A subscriber's topics and places.
    pub fn get(&self, key: u32) -> Option<(u16, Vec<Place>)> {
        let (_, first) = self.members(key).next()?;
        Some((
            first.topics,
            self.members(key).map(|(bucket, member)| self.place(bucket, member)).collect(),
        ))
    }

    /// Whether a [`Cursor`] for this target and these topics would find the subscriber.
    pub fn matches(&self, key: u32, target: &Target, topics: u16) -> bool {
        self.members(key).any(|(bucket, member)| {
            member.topics & topics != 0 && target.touches(&self.place(bucket, member))
        })
    }

    /// Gives regions the shapes that they have in a new gazetteer. One that it lacks keeps its own.
    pub fn follow(&mut self, gazetteer: &Gazetteer) {
        for (at, bucket) in &mut self.buckets {
            let Some(old) = &bucket.region else { continue };
            let new = gazetteer.successor(old);
            bucket.tree_entry(at as u32).and_then(|entry| self.tree.remove(&entry));
            bucket.region = Some(new);
            bucket.tree_entry(at as u32).into_iter().for_each(|entry| self.tree.insert(entry));
        }
    }

    fn seats(&self, key: u32) -> impl Iterator<Item = &Seat> {
        let first = self.seats.get(key as usize).filter(|&&seat| seat != Seat::NONE);
        first.into_iter().chain(self.further_seats.get(&key).into_iter().flatten())
    }

    fn members(&self, key: u32) -> impl Iterator<Item = (&Bucket, &Member)> {
        self.seats(key).map(|seat| {
            let bucket = &self.buckets[seat.bucket as usize];
            (bucket, &bucket.members[seat.position as usize])
        })
    }

    fn place(&self, bucket: &Bucket, member: &Member) -> Place {
        Place(match member.extent {
            Extent::Shared => bucket.region.clone().map_or(Form::Everywhere, Form::Region),
            Extent::Point => Form::Point(member.anchor.into()),
            Extent::Disc(radius) => Form::Disc(Disc { centre: member.anchor.into(), radius }),
            Extent::Area(at) => Form::Area(Arc::clone(&self.areas[at as usize])),
        })
    }

    fn find_room(&mut self, place: &Place) -> (u32, Fixed, Extent) {
        let shared = |bucket| (bucket, Fixed::default(), Extent::Shared);
        let (anchor, bounds, extent) = match &place.0 {
            Form::Everywhere => return shared(self.bucket(Home::Everywhere, None)),
            Form::Region(region) => {
                return shared(self.bucket(Home::Region(region.id()), Some(region)));
            }
            Form::Point(point) => (*point, Rect::spanning(*point, *point), Extent::Point),
            Form::Disc(disc) => (disc.centre, disc.bounds(), Extent::Disc(disc.radius)),
            Form::Area(area) => {
                let anchor = area.anchor().unwrap_or(area.bounds().centre());
                (anchor, area.bounds(), Extent::Area(self.areas.insert(Arc::clone(area)) as u32))
            }
        };
        let mut bucket = 0;
        for cell in Cell::nest(anchor.into(), &bounds) {
            bucket = self.bucket(Home::Cell(cell), None);
            if self.buckets[bucket as usize].members.len() < BUCKET_MEMBERS {
                break;
            }
        }
        (bucket, anchor.into(), extent)
    }

    fn bucket(&mut self, home: Home, region: Option<&Arc<Region>>) -> u32 {
        *self.by_home.entry(home).or_insert_with(|| {
            let at =
                self.buckets.insert(Bucket { home, region: region.cloned(), members: Vec::new() });
            if let Some(entry) = self.buckets[at].tree_entry(at as u32) {
                self.tree.insert(entry);
            }
            at as u32
        })
    }

    fn vacate(&mut self, seat: Seat) {
        let members = &mut self.buckets[seat.bucket as usize].members;
        if let Extent::Area(at) = members.swap_remove(seat.position as usize).extent {
            self.areas.remove(at as usize);
        }
        match members.get(seat.position as usize) {
            Some(moved) if moved.ordinal == 0 => self.seats[moved.key as usize] = seat,
            Some(moved) => {
                let further = self.further_seats.get_mut(&moved.key).expect("a member has a seat");
                further[usize::from(moved.ordinal) - 1] = seat;
            }
            None => {}
        }
        if members.is_empty() {
            let bucket = self.buckets.remove(seat.bucket as usize);
            self.by_home.remove(&bucket.home);
            bucket.tree_entry(seat.bucket).and_then(|entry| self.tree.remove(&entry));
        } else if members.len() < members.capacity() / 4 {
            members.shrink_to(members.len() * 2);
        }
    }
}

impl Bucket {
    fn tree_entry(&self, at: u32) -> Option<GeomWithData<Rectangle<[f64; 2]>, u32>> {
        let bounds = match self.home {
            Home::Cell(cell) => cell.bounds(),
            _ => self.region.as_ref()?.area().bounds(),
        };
        Some(GeomWithData::new(Rectangle::from_aabb(bounds.envelope()), at))
    }
}
