//! Counts the fleet's instances through Valkey.

use std::sync::LazyLock;

use super::Valkey;
use super::client::Script;
use super::node::Lane;

pub static CENSUS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/census.lua")));

impl Valkey {
    pub async fn count_instances(&self, instance: &str) -> Option<u32> {
        let (count, _) = self.eval(Lane::Control, &CENSUS, &[&self.fleet_name()], &[instance.as_bytes()]).await.ok()?;
        redis::from_redis_value(count).ok()
    }

    /// Gives this instance's share of the budget back without waiting to be missed.
    pub async fn leave_fleet(&self, instance: &str) {
        let name = self.fleet_name();
        let _ = self.call(Lane::Control, &name, redis::cmd("ZREM").arg(&name).arg(instance)).await;
    }

    fn fleet_name(&self) -> String {
        format!("{}:fleet", self.settings.prefix)
    }
}
