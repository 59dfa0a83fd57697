//! Searches the index for the subscribers that a target touches. A bucket wholly inside the target
//! is accepted without testing its members' places, and only those along the edge are tested one by
//! one. The caller grants a limited amount of work at a time, and may change the index between
//! those slices.

use prefetch_index::prefetch_index;

use super::listing::Strips;
use super::{Bucket, BucketKey, Extent, Index, Member, PackedExtent};
use crate::place::{Place, Target};
use crate::shape::{Cover, Disc};

// Work, in units of one member accepted without a test.
const BUCKET_WORK: usize = 16;
const POINT_WORK: usize = 2;
const NEAR_DISC_WORK: usize = 3;
const DISC_WORK: usize = 16;
const AREA_WORK: usize = 128;

/// Fewer circles are tested sooner than the edges near them are gathered.
const MANY_DISCS: usize = 16;
const CACHE_LINE_BYTES: usize = 64;
const PREFETCHED_LINES: usize = 32;

/// The progress of one search.
///
/// It finds every matching subscriber who stays as they are from its start to its end, and nobody
/// who does not match at the time. It may find one twice: by two places, or after a removal.
#[derive(Debug)]
pub struct Cursor {
    /// Still to be visited, the current one last.
    buckets: Vec<u32>,
    /// Members from here on are done. Going backwards, a removal moves only those into the rest.
    done_from: usize,
    /// Where there are more buckets.
    strips: Option<Strips>,
}

impl Cursor {
    pub fn is_finished(&self) -> bool {
        self.buckets.is_empty() && self.strips.is_none()
    }
}

impl Index {
    pub fn search(&self, target: &Target) -> Cursor {
        let mut buckets = Vec::new();
        let strips = self.begin_listing(target.area(), &mut buckets);
        buckets.extend(self.bucket_numbers.get(&BucketKey::Everywhere));
        Cursor { buckets, done_from: usize::MAX, strips }
    }

    /// Adds matching keys to `found`, using up to about `work` and taking off what was used.
    /// `target` is the one that the search began with.
    pub fn advance(
        &self,
        cursor: &mut Cursor,
        target: &Target,
        topics: u16,
        work: &mut usize,
        found: &mut Vec<u32>,
    ) {
        if let Some(strips) = cursor.strips.take_if(|_| cursor.buckets.is_empty()) {
            cursor.strips = self.list_strip(target.area(), strips, &mut cursor.buckets);
        }
        while let Some(&at) = cursor.buckets.last().filter(|_| *work > 0) {
            // Judged afresh in each slice, since this number may have passed to another bucket.
            cursor.done_from = self.buckets.get(at as usize).map_or(0, |bucket| {
                let waiting = &bucket.members[..cursor.done_from.min(bucket.members.len())];
                let cover = cover(bucket, target);
                if cursor.done_from == usize::MAX {
                    self.prefetch(&cursor.buckets, cover);
                }
                let left = match cover {
                    Cover::Nothing => 0,
                    Cover::All => collect_matches(waiting, (topics, 1), work, found, |_| true),
                    Cover::Some if bucket.extents.is_empty() => {
                        collect_matches(waiting, (topics, POINT_WORK), work, found, |at| {
                            target.covers(bucket.anchors[at].into())
                        })
                    }
                    Cover::Some => self.test(bucket, waiting, (target, topics), work, found),
                };
                *work = work.saturating_sub(if bucket.region.is_some() {
                    AREA_WORK
                } else {
                    BUCKET_WORK
                });
                left
            });
            if cursor.done_from == 0 {
                cursor.buckets.pop();
                cursor.done_from = usize::MAX;
            }
        }
    }

    /// Starts to fetch what comes after the last of these buckets. Its neighbour is likely to be
    /// covered as it is.
    fn prefetch(&self, buckets: &[u32], cover: Cover) {
        let mut upcoming = buckets.iter().rev().skip(1).map(|&at| self.buckets.get(at as usize));
        if let Some(next) = upcoming.next().flatten().filter(|_| cover != Cover::Nothing) {
            prefetch_end(&next.members);
            if cover == Cover::Some {
                prefetch_end(&next.anchors);
                prefetch_end(&next.extents);
            }
        }
        // Looking a bucket up is enough to have it fetched.
        std::hint::black_box(upcoming.nth(2).flatten().map(|later| later.members.len()));
    }

    /// Returns how many members are left.
    fn test(
        &self,
        bucket: &Bucket,
        mut waiting: &[Member],
        (target, topics): (&Target, u16),
        work: &mut usize,
        found: &mut Vec<u32>,
    ) -> usize {
        let at_most = &bucket.extents[waiting.len().saturating_sub(*work)..waiting.len()];
        let radius = |extent: &PackedExtent| {
            if let Extent::Disc(radius) = extent.get() { radius } else { 0.0 }
        };
        let circle_test = match bucket.key {
            BucketKey::Cell(cell) if at_most.len() >= MANY_DISCS => {
                target.circle_test(&cell.square(), at_most.iter().map(radius).fold(0.0, f32::max))
            }
            _ => None,
        };
        // A crowd at one spot is tested once.
        let mut last = None;
        while let Some((member, rest)) = waiting.split_last().filter(|_| *work > 0) {
            waiting = rest;
            let at = waiting.len();
            let (anchor, extent) = (bucket.anchors[at], bucket.extents[at].get());
            let (touches, cost) = match last {
                _ if member.topics & topics == 0 => (false, 1),
                Some((place, touches)) if place == (anchor, extent) => (touches, 1),
                _ if let (Some(test), Extent::Disc(radius)) = (&circle_test, extent) => {
                    let touches = test(Disc { centre: anchor.into(), radius });
                    last = Some(((anchor, extent), touches));
                    (touches, NEAR_DISC_WORK)
                }
                _ => {
                    let touches = target.touches(&self.place(bucket, at));
                    last = Some(((anchor, extent), touches));
                    (touches, if let Extent::Disc(_) = extent { DISC_WORK } else { AREA_WORK })
                }
            };
            *work = work.saturating_sub(cost);
            found.extend(touches.then_some(member.key));
        }
        waiting.len()
    }
}

/// For members that take `cost` each, and that `is_touched` knows by their position.
/// Returns how many are left.
#[inline(always)]
fn collect_matches(
    waiting: &[Member],
    (topics, cost): (u16, usize),
    work: &mut usize,
    found: &mut Vec<u32>,
    is_touched: impl Fn(usize) -> bool,
) -> usize {
    let (left, taken) = waiting.split_at(waiting.len().saturating_sub(work.div_ceil(cost)));
    let mut end = found.len();
    found.resize(end + taken.len(), 0);
    // With no branch on the outcome, which along an edge cannot be predicted.
    for (at, member) in (left.len()..).zip(taken) {
        found[end] = member.key;
        end += usize::from((member.topics & topics != 0) & is_touched(at));
    }
    found.truncate(end);
    *work = work.saturating_sub(cost * taken.len());
    left.len()
}

/// A column is worked off from its end.
fn prefetch_end<T>(column: &[T]) {
    let each_line = (0..column.len()).rev().step_by(CACHE_LINE_BYTES / size_of::<T>());
    each_line.take(PREFETCHED_LINES).for_each(|at| prefetch_index(column, at));
}

/// How many of a bucket's members the target is sure to touch.
fn cover(bucket: &Bucket, target: &Target) -> Cover {
    match (bucket.key, &bucket.region) {
        (BucketKey::Cell(cell), _) => target.cover(&cell.square(), &cell.bounds()),
        (_, Some(region)) if !target.touches(&Place::region(region.clone())) => Cover::Nothing,
        _ => Cover::All,
    }
}
