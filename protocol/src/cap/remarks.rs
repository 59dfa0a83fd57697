//! Collects what was wrong with an alert that could still be read, so that its publisher can be
//! told. The list has a limit and is kept in order of importance. A remark that people will be
//! missed is therefore never crowded out by remarks on repairs.

use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RemarkKind {
    /// Some of the people that the publisher means will not be reached.
    Reach,
    /// Something was read other than as written.
    Repair,
    /// The document departs from CAP in a way that needs no repair.
    Departure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub kind: RemarkKind,
    pub text: String,
}

/// Distinct remarks, the weightiest first. Past the limit, the slightest give way.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Remarks(Vec<Remark>);

impl Remarks {
    pub fn add(&mut self, kind: RemarkKind, text: impl AsRef<str>) {
        let text = text.as_ref();
        if self.0.iter().all(|known| known.text != text) {
            let at = self.0.partition_point(|known| known.kind <= kind);
            self.0.insert(at, Remark { kind, text: text.to_owned() });
            self.0.truncate(limits::REMARKS);
        }
    }

    pub fn repair(&mut self, text: impl AsRef<str>) {
        self.add(RemarkKind::Repair, text);
    }

    pub fn departure(&mut self, text: impl AsRef<str>) {
        self.add(RemarkKind::Departure, text);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Remark> {
        self.0.iter()
    }
}
