//! The first part of every key. Entries are shared only between routes with equal fingerprints.

use tokio::time::Instant;

use super::{Fingerprint, Key, Location, Returns, Route, Tracked, Type, WatchedRelation};

/// How the last release knew a watched route, so that an upgrade starts with a warm L2.
#[derive(Debug)]
pub struct Former {
    fingerprint: Fingerprint,
    /// It fitted the schema at this time, which vouches for the entries read before.
    pub checked_at: Instant,
}

/// What a route's keys begin with in this instance. That outlasts its fingerprint across a schema change
/// which cannot alter its answers.
#[derive(Debug, Default)]
pub struct Lineage {
    prefix: Fingerprint,
    /// In its place while the route does not fit the schema, which puts its entries out of reach without dropping them.
    interim_prefix: Fingerprint,
    /// The fingerprint of its essentials alone.
    essence: Option<Fingerprint>,
}

impl Route {
    /// Call this once all else is compiled.
    pub fn identify(&mut self, database_identity: &str) {
        self.fingerprint = self.compute_fingerprint(database_identity);
        let essence = self.watch.as_ref().and_then(|watch| watch.essentials.as_ref()).map(|essentials| {
            let identity = format!("{database_identity} {}", essentials.meaning);
            self.fingerprint_of_shapes(&identity, essentials.shapes.iter().copied())
        });
        self.lineage = Lineage { prefix: self.fingerprint, interim_prefix: fastrand::u128(..).to_be_bytes(), essence };
    }

    /// Takes over the entries in L1 of the route that it replaces, if only columns that neither reads have changed.
    pub fn inherit_from(&mut self, old: &Route) {
        let has_same_essence = self.lineage.essence.is_some() && self.lineage.essence == old.lineage.essence;
        if has_same_essence && self.state.own_reason().0.is_captured() {
            self.lineage.prefix = old.lineage.prefix;
        }
    }

    /// Whether it was given the other's entries after a schema change. With the same fingerprint, the schema
    /// may have changed and changed back.
    pub fn is_heir_of(&self, old: &Route) -> bool {
        self.lineage.prefix == old.lineage.prefix && self.fingerprint != old.fingerprint
    }

    pub fn key_prefix(&self) -> &Fingerprint {
        let is_outdated = self.watch.is_some() && !self.state.get().fits_schema();
        if is_outdated { &self.lineage.interim_prefix } else { &self.lineage.prefix }
    }

    /// The key under which instances share the entry.
    pub fn shared_key(&self, key: &Key) -> Key {
        match key.bytes().strip_prefix(&self.lineage.prefix) {
            Some(values) if self.lineage.prefix != self.fingerprint => {
                Key::from(&[&self.fingerprint, values].concat()[..])
            }
            _ => key.clone(),
        }
    }

    fn compute_fingerprint(&self, database_identity: &str) -> Fingerprint {
        let relations = self.watch.iter().flat_map(|watch| &watch.relations);
        self.fingerprint_of_shapes(database_identity, relations.map(|relation| relation.shape.unwrap_or(0)))
    }

    /// Covers what decides an entry's body and tags, and whether its changes were being captured.
    /// Changing what goes in makes every L2 entry of a released version a miss.
    fn fingerprint_of_shapes(&self, database_identity: &str, shapes: impl Iterator<Item = i64>) -> Fingerprint {
        let relations = self.watch.iter().flat_map(|watch| &watch.relations);
        let mut watched: Vec<String> =
            relations.zip(shapes).flat_map(|(relation, shape)| lines(relation, shape)).collect();
        watched.extend(
            self.watch
                .iter()
                .map(|watch| watch.definitions_value)
                .filter(|value| *value != 0)
                .map(|value| value.to_string()),
        );
        // An L2 entry holds no tags, so instances that share it must make the same of it.
        let tracked = self.watch.iter().flat_map(|watch| &watch.tracked);
        watched.extend(tracked.map(|Tracked { table, dependency, .. }| {
            // As released, where that can say it.
            let within = match &dependency.within[..] {
                [] => serde_json::Value::Null,
                [cover] if cover.len() == 1 => serde_json::json!(cover[0]),
                covers => serde_json::json!(covers),
            };
            serde_json::json!([
                table.to_string(),
                dependency.columns,
                dependency.minds_deletes,
                dependency.covers,
                within
            ])
            .to_string()
        }));
        watched.extend(self.query.for_entry.iter().filter_map(|sql| Some(sql.witnessed.as_deref()?.to_owned())));
        self.fingerprint_with(database_identity, &watched)
    }

    /// `shapes` are version 1's, for each watched relation.
    pub fn compute_former(&self, database_identity: &str, shapes: &[i64], checked_at: Instant) -> Former {
        let relations = self.watch.iter().flat_map(|watch| &watch.relations);
        let watched: Vec<String> =
            relations.zip(shapes).flat_map(|(relation, shape)| lines(relation, *shape)).collect();
        Former { fingerprint: self.fingerprint_with(database_identity, &watched), checked_at }
    }

    /// The last release's key for the same entry, while one of its entries can still be fresh.
    pub fn former_key(&self, key: &Key) -> Option<Key> {
        let former = self.former.as_ref().filter(|former| {
            former.checked_at.elapsed() < self.policy.ttl && key.bytes().starts_with(&self.lineage.prefix)
        })?;
        Some(Key::from(&[&former.fingerprint, &key.bytes()[size_of::<Fingerprint>()..]].concat()[..]))
    }

    fn fingerprint_with(&self, database_identity: &str, watched: &[String]) -> Fingerprint {
        let returns = match self.returns {
            Returns::One => "one",
            Returns::Many => "many",
            Returns::Value => "value",
        };
        // A reloaded entry is the same as one that a caller loaded.
        let on_change = if self.policy.on_change == super::OnChange::Refresh { "refresh" } else { "drop" };
        let mut hasher = blake3::Hasher::new();
        let mut add = |text: &str| _ = hasher.update(text.as_bytes()).update(&[0]);
        [database_identity, &self.name, &self.query.sql, returns, on_change].into_iter().for_each(&mut add);
        for param in &self.params {
            add(&param.name);
            match &param.location {
                Location::Header(name) => add(name.as_str()),
                Location::Claim(path) => add(&format!("claim {path:?}")),
                Location::Path(_) | Location::Query => add(""),
            }
            param.setting.iter().for_each(|name| add(&format!("setting {name}")));
        }
        for column in &self.columns {
            add(&column.name);
            add_type(&column.kind, &mut add);
        }
        for template in &self.tag_templates {
            add(&template.fill(|name| format!("{{{name}}}")));
        }
        if let Some(errors) = &self.errors {
            add("errors");
            errors.0.iter().for_each(|(sqlstate, status)| add(&format!("{sqlstate} {}", status.as_u16())));
        }
        watched.iter().for_each(|line| add(line));
        let mut fingerprint = Fingerprint::default();
        hasher.finalize_xof().fill(&mut fingerprint);
        fingerprint
    }
}

fn lines(relation: &WatchedRelation, shape: i64) -> impl Iterator<Item = String> {
    let rows = relation.rows.iter().map(|rows| format!("{} = {}", rows.column, rows.param));
    [format!("{} {shape}", relation.name)].into_iter().chain(rows)
}

/// What of a type shows in JSON.
fn add_type(kind: &Type, add: &mut impl FnMut(&str)) {
    match kind {
        Type::Array(element) => {
            add("array");
            add_type(element, add);
        }
        Type::Composite(fields) => fields.iter().for_each(|(name, kind)| {
            add(name);
            add_type(kind, add);
        }),
        Type::Enum(labels) => labels.iter().for_each(|label| add(label)),
        Type::Bool => add("boolean"),
        Type::Json => add("json"),
        _ => add(if kind.is_number() { "number" } else { "string" }),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_fingerprint_of_a_released_route_never_changes() {
        let fingerprint = crate::testing::route(Default::default()).compute_fingerprint("database");
        assert_eq!(format!("{:032x}", u128::from_be_bytes(fingerprint)), "82763aabf5170c8fd95e0edb0c40868a");
    }
}
