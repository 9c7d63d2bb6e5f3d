//! How much `watch = true` keeps, and what that costs.

mod busy;
mod jobs;
mod kept;
mod misses;
mod workload;

pub use busy::{strict_reads_at_scale, writes};
pub use jobs::routine_jobs;
pub use kept::on_folders;
pub use misses::with_a_slow_witness;

use crate::support::repository;

pub fn all() {
    on_folders(&["blog", "store", "teams", "pages"].map(|name| repository("benches/workloads").join(name)));
    busy::join_routes();
    busy::entries_of_200_tags();
}
