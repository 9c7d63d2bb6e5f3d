//! Where the copies of an entry are kept.

use std::sync::Arc;

use super::Valkey;
use super::client::owner;
use super::node::Node;
use super::ring;

/// For a name on another Cluster shard. Sixteen even shards need 54 on average.
const MOST_NAMES_TRIED: u32 = 256;

pub struct Place {
    pub node: Arc<Node>,
    pub name: String,
}

impl Valkey {
    /// Up to `count`, each on another server. The first is the entry itself, which has the lock.
    pub(super) fn places(&self, name: &str, count: u8) -> Vec<Place> {
        if self.is_ring() {
            let servers = ring::living(&self.seeds, name).into_iter().take(count.into());
            return servers.map(|node| Place { node: node.clone(), name: name.into() }).collect();
        }
        let (owners, wanted) = (self.owners.load(), self.primaries().len().min(count.into()));
        let stem = name.trim_end_matches('}');
        let others = (1..MOST_NAMES_TRIED).map(|number| format!("{stem}-{number}}}"));
        let mut places: Vec<Place> = Vec::new();
        for name in std::iter::once(name.to_owned()).chain(others) {
            if places.len() == wanted {
                break;
            }
            let node = owner(&owners, &name).filter(|node| places.iter().all(|place| !Arc::ptr_eq(&place.node, node)));
            places.extend(node.map(|node| Place { node, name }));
        }
        places
    }
}
