//! What the stream is read for: this instance's routes, and those of the instances that it reads for.

use std::sync::Arc;

use super::rows::Watched;
use crate::invalidation::Tag;
use crate::invalidation::sharing::Interest;
use crate::route::RouteTable;

#[derive(Default)]
pub struct Interests {
    own: (Watched, Interest),
    others: Vec<Interest>,
    all: (Arc<Watched>, Interest),
    /// The last answer of `missed_by`, by the digest that it was for.
    last_missed: Option<(u64, Vec<Tag>)>,
}

/// Tags for the changes that new routes depend on, and that were not named so far.
pub struct Missed {
    /// In what this instance has applied, which may have come from another's stream.
    pub here: Vec<Tag>,
    pub by_stream: Vec<Tag>,
}

impl Interests {
    pub fn own(&self) -> Interest {
        self.own.1.clone()
    }

    pub fn all(&self) -> Arc<Watched> {
        self.all.0.clone()
    }

    pub fn served(&self) -> Interest {
        self.all.1.clone()
    }

    pub fn set_own(&mut self, routes: &RouteTable) -> Missed {
        let own = Watched::by(routes);
        let (here, interest) = (own.missed_by(&self.own.0), own.interest());
        (self.own, self.last_missed) = ((own, interest), None);
        Missed { here, by_stream: self.unite() }
    }

    /// Returns what the stream has missed, unless they are the same as before.
    pub fn set_others(&mut self, others: &[Interest]) -> Option<Vec<Tag>> {
        if self.others.iter().map(|old| old.digest).eq(others.iter().map(|new| new.digest)) {
            return None;
        }
        self.others = others.into();
        Some(self.unite())
    }

    pub fn missed_by(&mut self, served: &Interest) -> Vec<Tag> {
        self.last_missed.take_if(|(digest, _)| *digest != served.digest);
        self.last_missed.get_or_insert_with(|| (served.digest, self.own.0.missed_by(&Watched::of(served)))).1.clone()
    }

    fn unite(&mut self) -> Vec<Tag> {
        let mut all = self.own.0.clone();
        self.others.iter().for_each(|other| all.add(Watched::of(other)));
        let (missed, interest) = (all.missed_by(&self.all.0), all.interest());
        self.all = (Arc::new(all), interest);
        missed
    }
}
