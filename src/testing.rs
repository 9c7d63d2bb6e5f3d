//! Shared by the unit tests.

use proptest::test_runner::{Config, RngSeed};

use crate::route::*;
use crate::telemetry::Metrics;

/// Property tests run the same cases every time. `LEVEE_SEED` picks others.
pub fn seeded(cases: u32) -> Config {
    let seed = std::env::var("LEVEE_SEED").map_or(1, |seed| seed.parse().expect("LEVEE_SEED is a number"));
    Config { cases, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() }
}

/// `/items/{id}`, with the tag `item:{id}`.
pub fn route(policy: Policy) -> Route {
    let id = Param {
        name: "id".into(),
        location: Location::Path(0),
        setting: None,
        kind: Type::Integer { bits: 32 },
        absent: Absent::Refused,
        min: None,
        max: None,
        max_items: USUAL_MAX_ITEMS,
        description: None,
    };
    Route {
        name: "item".into(),
        path: PathTemplate::parse("/items/{id}").unwrap(),
        description: None,
        returns: Returns::One,
        content_type: None,
        errors: None,
        params: vec![id],
        columns: vec![Column { name: "value".into(), kind: Type::Text, nullable: true }],
        query: Query::default(),
        relation_ids: Vec::new(),
        fingerprint: [0; 16],
        lineage: Default::default(),
        former: None,
        tag_templates: vec![Template::parse("item:{id}").unwrap()],
        headers: ResponseHeaders::new(&policy, &[]),
        brief_policy: policy.brief(),
        policy,
        watch: None,
        bloom: None,
        fallback: None,
        metrics: Metrics::new().unwrap().route("item"),
        state: StateCell::default(),
        has_compiled: true,
        compiled_at: tokio::time::Instant::now(),
        catalog_version: 0.into(),
    }
}
