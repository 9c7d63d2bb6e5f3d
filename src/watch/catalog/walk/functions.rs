//! The part of the walk that goes into functions. It goes by the body, and never by the label.

use super::{Context, Seen, Walk};
use crate::postgres::Error;
use crate::sql::parse;
use crate::watch::catalog::blind_spots::Kind;
use crate::watch::catalog::built_ins::class_of;
use crate::watch::catalog::objects::{Definition, FIRST_OWN_ID, Function, Objects, Operator};
use crate::watch::catalog::references::References;

const RECORD: u32 = 2249;
/// A function that sets one of these for itself is read otherwise than Levee reads it.
const MISLEADING_SETTINGS: [&str; 3] = ["role", "session_authorization", "standard_conforming_strings"];
/// With any other, a condition in its body may not mean what it would in a witness.
const KNOWN_SETTINGS: [&str; 2] = ["row_security=", "search_path="];

impl Walk<'_> {
    pub(super) async fn add_calls(
        &mut self,
        references: &References,
        objects: &Objects,
        context: &Context,
    ) -> Result<(), Error> {
        objects.operators.iter().for_each(|operator| self.add_operator(operator, objects, context));
        let is_certain = references.late.as_ref().is_none_or(|late| late.operators.is_none());
        for function in &objects.functions {
            let (definitions, name) = (&mut self.found.definitions, &function.name);
            definitions.has_text_search |= function.uses_text_search();
            definitions.calls.extend(references.called_by_name.contains(&function.id).then(|| name.clone()));
            if function.gives_role_name() {
                self.add_role_names(context);
            }
            self.called.entry(name.clone()).or_default().insert(function.id);
            let is_compiled = function.own.as_ref().is_none_or(|own| !matches!(&*own.language, "sql" | "plpgsql"));
            self.is_volatile |= is_compiled && function.volatility == 'v';
            if context.function.is_none() || context.is_analysed {
                self.found.facts.aggregates.extend(function.is_aggregate.then(|| name.clone()));
                self.found.facts.set_returning.extend(function.returns_set.then(|| name.clone()));
                self.found.facts.volatile.extend((function.volatility == 'v').then(|| name.clone()));
            }
            let trusted =
                self.subject.trusted.iter().find(|it| *it == name || **it == format!("{}.{name}", function.schema));
            self.found.trusted.extend(trusted.cloned());
            let context = Context { is_trusted: context.is_trusted || trusted.is_some(), ..context.clone() };
            match &function.own {
                Some(definition) => {
                    let is_shown = references.called_by_name.contains(&function.id);
                    let is_hidden = references.called_otherwise.contains(&function.id)
                        || objects.operators.iter().any(|operator| operator.function == function.id);
                    if is_shown {
                        self.enter(function, definition, &context).await?;
                    }
                    if is_hidden || !is_shown {
                        self.found.facts.has_hidden_calls |= !is_compiled;
                        self.enter(function, definition, &Context { is_analysed: false, ..context }).await?;
                    }
                }
                None if function.is_current_setting() && !references.settings.is_empty() => {}
                None if function.is_harmless(is_certain) => {}
                None if function.may_read_tables() => self.note_unfollowed(&context, name, "it runs SQL".into()),
                None => self.note(&context, Kind::Changing(format!("{name}()"))),
            }
        }
        Ok(())
    }

    fn add_operator(
        &mut self,
        Operator { name, function, is_own, operands }: &Operator,
        objects: &Objects,
        context: &Context,
    ) {
        self.found.definitions.operators.insert(name.clone());
        // The analysis knows a built-in `=`, and a set-returning function by its name.
        let has_class = |id: &u32| {
            *id < FIRST_OWN_ID || objects.types.iter().any(|part| part.id == *id && matches!(part.kind, 'e' | 'd'))
        };
        self.found.facts.has_own_equality |= *is_own && name == "=" && operands.iter().any(has_class);
        let is_citexts = objects.functions.iter().any(|known| known.id == *function && known.name == "citext_eq");
        self.found.facts.own_operators.extend((*is_own && !is_citexts).then(|| name.clone()));
        self.found.facts.compares_records |= operands.contains(&RECORD);
        let returns_set = objects.functions.iter().any(|known| known.id == *function && known.returns_set);
        if returns_set || !parse::reads_operator(name) {
            match context.function {
                None => self.distrust_analysis(format!("the SQL uses the operator {name}")),
                Some(_) => self.found.has_unreadable_function |= context.is_analysed,
            }
        }
    }

    async fn enter(&mut self, function: &Function, definition: &Definition, around: &Context) -> Result<(), Error> {
        let name = &function.name;
        // They are worked out before the call, on the caller's search path and as the caller.
        let of_defaults =
            Context { function: Some(name.clone()), view_owner: None, is_analysed: false, ..around.clone() };
        if self.seen.insert((Seen::Defaults, function.id, of_defaults.clone())) {
            self.follow_trees(definition.defaults.as_slice(), of_defaults);
        }
        let context = Context {
            function: Some(name.clone()),
            search_path: definition.setting("search_path").map(String::from).or(around.search_path.clone()),
            definer: definition.definer.clone().or(around.definer.clone()),
            view_owner: None,
            is_trusted: around.is_trusted,
            is_planned: around.is_planned || function.volatility == 'i',
            is_analysed: around.is_analysed
                && !around.is_trusted
                && definition.settings.iter().all(|line| KNOWN_SETTINGS.iter().any(|known| line.starts_with(known))),
        };
        // This also ends a recursion.
        if !self.seen.insert((Seen::Function, function.id, context.clone())) {
            return Ok(());
        }
        self.add_facts(function, definition);
        self.add_search_path(&context);
        let misleading = MISLEADING_SETTINGS.into_iter().find(|name| definition.setting(name).is_some());
        let why = match (definition.language.as_str(), misleading) {
            (_, Some(setting)) => format!("it sets `{setting}`"),
            _ if !definition.parts.is_empty() => {
                self.follow(References { functions: definition.parts.clone(), ..References::default() }, context);
                return Ok(());
            }
            ("sql" | "plpgsql", _) => match self.add_body(function, definition, context.clone()).await? {
                true => return Ok(()),
                false => "its body cannot be split into names".into(),
            },
            ("c" | "internal", _) if function.is_harmless(true) => return Ok(()),
            ("c" | "internal", _) => "it is written in C and is not immutable".into(),
            (language, _) => format!("it is written in {language}"),
        };
        self.note_unfollowed(&context, name, why);
        Ok(())
    }

    /// Postgres passes over a schema that the role may not use, so a grant can change what a name means.
    fn add_search_path(&mut self, context: &Context) {
        let user = self.user(context).id;
        let schemas = self.schemas(context).into_iter().filter(|schema| schema != "pg_catalog");
        self.found.definitions.searched_schemas.extend(schemas.map(|schema| (schema, user)));
    }

    fn add_facts(&mut self, Function { name, .. }: &Function, definition: &Definition) {
        let (definitions, facts) = (&mut self.found.definitions, &mut self.found.facts);
        let is_compiled = matches!(&*definition.language, "c" | "internal") && definition.parts.is_empty();
        (if is_compiled { &mut definitions.calls } else { &mut definitions.functions }).insert(name.clone());
        facts.own_functions.insert(name.clone());
        let class = definition.types.first().and_then(|id| class_of(*id)).filter(|_| definition.is_plain);
        let body = definition.printed.as_ref().unwrap_or(&definition.source);
        facts.plain_functions.extend(class.map(|class| (name.clone(), (body.clone(), class))));
    }
}
