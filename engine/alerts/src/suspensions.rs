//! The publishers whom an operator has suspended.
//!
//! A suspension refuses all that a publisher sends, Cancels too, since its credential may be in the
//! wrong hands. It outlasts a restart.

use capcast_access::Publisher;
use capcast_model::refusal::{Guard, Refusal};
use capcast_records::{Saved, Table, Write};
use foldhash::HashMap;

#[derive(Default)]
pub struct Suspensions {
    /// For each publisher, the operator who suspended it.
    operators: HashMap<String, String>,
    writes: Vec<Write>,
}

impl Suspensions {
    pub fn restore(saved: &Saved) -> anyhow::Result<Self> {
        let mut suspensions = Self::default();
        for read in saved.records(Table::Suspensions) {
            let (name, operator) = read?;
            suspensions.operators.insert(String::from_utf8_lossy(name).into_owned(), operator);
        }
        Ok(suspensions)
    }

    pub fn take_writes(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.writes)
    }

    /// Tells whether it was not suspended before.
    pub fn suspend(&mut self, publisher: &str, operator: &str) -> bool {
        self.writes.push(Table::Suspensions.put(publisher.as_bytes(), &operator));
        self.operators.insert(publisher.to_owned(), operator.to_owned()).is_none()
    }

    /// Tells whether it was suspended.
    pub fn resume(&mut self, publisher: &str) -> bool {
        let was_suspended = self.operators.remove(publisher).is_some();
        self.writes.extend(was_suspended.then(|| Table::Suspensions.delete(publisher.as_bytes())));
        was_suspended
    }

    pub fn check(&self, publisher: &Publisher) -> Result<(), Refusal> {
        self.operator(publisher.name()).map_or(Ok(()), |_| Err(Guard::Suspended.into()))
    }

    /// Who has suspended this publisher, if anyone has.
    pub fn operator(&self, publisher: &str) -> Option<&String> {
        self.operators.get(publisher)
    }

    /// Each publisher, and who has suspended it.
    pub fn iter(&self) -> impl Iterator<Item = (&String, &String)> {
        self.operators.iter()
    }
}
