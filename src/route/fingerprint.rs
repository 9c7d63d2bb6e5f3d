//! The first part of every key. Entries are shared only between routes with equal fingerprints.

use super::{Fingerprint, Location, Returns, Route, Type};

impl Route {
    /// Covers what decides an entry's body and tags, and whether its changes were being captured.
    /// Changing what goes in makes every L2 entry of a released version a miss.
    pub fn compute_fingerprint(&self, database_identity: &str) -> Fingerprint {
        let returns = if self.returns == Returns::One { "one" } else { "many" };
        let on_change = if self.policy.refresh_on_change { "refresh" } else { "drop" };
        let mut hasher = blake3::Hasher::new();
        let mut add = |text: &str| _ = hasher.update(text.as_bytes()).update(&[0]);
        [database_identity, &self.name, &self.query.sql, returns, on_change].into_iter().for_each(&mut add);
        for param in &self.params {
            add(&param.name);
            add(if let Location::Header(name) = &param.location { name.as_str() } else { "" });
        }
        for column in &self.columns {
            add(&column.name);
            add_type(&column.kind, &mut add);
        }
        for template in &self.tag_templates {
            add(&template.fill(|name| format!("{{{name}}}")));
        }
        for relation in self.watch.iter().flat_map(|watch| &watch.relations) {
            add(&format!("{} {}", relation.name, relation.shape.unwrap_or(0)));
            relation.rows.iter().for_each(|rows| add(&format!("{} = {}", rows.column, rows.param)));
        }
        if let Some(value) = self.watch.as_ref().and_then(|watch| watch.definitions_value) {
            add(&value.to_string());
        }
        let mut fingerprint = Fingerprint::default();
        hasher.finalize_xof().fill(&mut fingerprint);
        fingerprint
    }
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
