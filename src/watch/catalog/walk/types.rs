//! The part of the walk that goes into types, and into the casts and operators that they bring.

use super::{Context, Seen, Walk};
use crate::watch::catalog::blind_spots::Kind;
use crate::watch::catalog::objects::TypePart;
use crate::watch::catalog::overloads;
use crate::watch::catalog::references::References;

/// `to_json` and `||` call the user's casts to these, though no tree says so.
const JSON_AND_TEXT: [u32; 2] = [114, 25];

impl Walk<'_> {
    pub(super) fn add_types(&mut self, references: &References, parts: &[TypePart], context: &Context) {
        let is_exact = references.late.as_ref().is_none_or(|late| late.operators.is_none());
        for part in parts {
            self.found.definitions.types.extend((!part.is_built_in()).then_some(part.id));
            if is_exact && !references.types.contains(&part.root) {
                continue;
            }
            self.used_types.insert(part.id);
            self.classed_types.extend(part.has_class().then_some(part.id));
            self.found.definitions.has_text_search |= part.is_of_text_search();
            if !part.is_built_in() {
                self.found.facts.add_own_type(&part.name, part.kind == 'e');
            }
            if part.names_objects() {
                self.note(context, Kind::Unwatchable(format!("the system catalog through the type {}", part.name)));
            }
            if part.is_time() && references.parsed_types.contains(&part.root) {
                self.note(context, Kind::TimeFromText(part.input.clone()));
            }
            if let Some(word) =
                references.clock_literal.filter(|_| part.is_time() && references.constant_types.contains(&part.root))
            {
                self.note(context, Kind::Changing(format!("'{word}'")));
            }
            let is_made = references.made_types.contains(&part.root);
            self.found.definitions.type_names.extend((is_made && !part.is_built_in()).then(|| part.name.clone()));
            // Reading a column does not check its domain.
            if (is_made || !is_exact) && self.seen.insert((Seen::Domain, part.id, context.clone())) {
                self.follow_trees(&part.checks, Context { is_analysed: false, ..context.clone() });
            }
        }
    }

    /// Follows the casts and operators that a body could use, given all the types that have been met.
    pub(super) fn follow_overloads(&mut self) {
        for (context, operators) in self.overloaded.clone() {
            let mut references = References::default();
            for overload in self.found.overloads.iter().filter(|overload| overload.concerns(&self.found.definitions)) {
                let (is_used, ids, id) = match &overload.kind {
                    overloads::Kind::Operator { name, .. } => (
                        operators.as_ref().is_some_and(|names| names.contains(name)),
                        &mut references.operators,
                        overload.id(),
                    ),
                    overloads::Kind::Cast { types: [source, target], function, context: when } => {
                        self.found.facts.has_own_casts |=
                            [source, target].iter().all(|id| self.classed_types.contains(id));
                        // A function's result is cast to its type as if by assignment.
                        let is_unseen = JSON_AND_TEXT.contains(target) || (context.function.is_some() && *when != 'e');
                        let is_used = operators.is_some() || (is_unseen && self.used_types.contains(source));
                        (is_used && *function != 0, &mut references.functions, *function)
                    }
                    _ => continue,
                };
                if is_used && self.seen.insert((Seen::Overload, overload.id(), context.clone())) {
                    ids.insert(id);
                }
            }
            self.follow(references, context);
        }
    }
}
