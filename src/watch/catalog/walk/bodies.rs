//! Resolves the body of a function in SQL or PL/pgSQL, as exactly as can be done.

use super::{Context, Walk};
use crate::postgres::{Error, quote};
use crate::route::RelationName;
use crate::sql::plpgsql::{self, Outline};
use crate::watch::analysis::FunctionFacts;
use crate::watch::catalog::built_ins::class_of;
use crate::watch::catalog::objects::{Definition, FIRST_OWN_ID, Function, Parameter};
use crate::watch::catalog::probe::{self, Probe, Probed};
use crate::watch::catalog::references::{LateNames, References};
use crate::watch::catalog::{names, tree};

impl Walk<'_> {
    /// Returns false if not even its names can be found.
    pub(super) async fn add_body(
        &mut self,
        function: &Function,
        definition: &Definition,
        mut context: Context,
    ) -> Result<bool, Error> {
        let outline = match (&*definition.language, &definition.tree) {
            ("sql", _) => Some(Outline { statements: vec![definition.source.clone()], ..Outline::default() }),
            // The names alone give the same tables, and watch them whole.
            _ => plpgsql::outline(&definition.source).filter(|_| context.is_analysed),
        };
        let variables = outline.as_ref().map(|outline| variables(definition, outline)).unwrap_or_default();
        let resolved = match (definition.printed.as_ref().zip(definition.tree.as_ref()), &outline) {
            (Some((printed, nodes)), _) => {
                let mut references = References::default();
                tree::read(nodes, &mut references);
                self.overloaded.insert((context.clone(), None));
                Some((probe::statements_of(printed), references))
            }
            (None, Some(outline)) => self.resolve(function, definition, outline, &variables, &context).await?,
            (None, None) => None,
        };
        let references = match resolved.zip(outline) {
            Some(((statements, references), outline)) => {
                if context.is_analysed {
                    self.add_statements(function, facts(function, definition, statements, &outline, variables));
                }
                references
            }
            None => {
                context.is_analysed = false;
                let Some(references) = self.look_up(definition, &context).await? else { return Ok(false) };
                references
            }
        };
        if definition.tree.is_none() && context.search_path.is_some() && definition.setting("search_path").is_none() {
            let mut ids = references.relations.iter().chain(&references.functions).chain(&references.operators);
            self.found.facts.has_inherited_paths |= ids.any(|id| *id >= FIRST_OWN_ID);
        }
        self.follow(references, context);
        Ok(true)
    }

    fn add_statements(&mut self, function: &Function, new: FunctionFacts) {
        let known = self.found.facts.functions.entry(function.name.clone()).or_default();
        if !known.contains(&new) {
            known.push(new);
        }
    }

    async fn look_up(&mut self, definition: &Definition, context: &Context) -> Result<Option<References>, Error> {
        let schemas = self.schemas(context);
        let found = names::look_up(self.session, &definition.source, &schemas).await?;
        let own_types = definition.types.iter().copied().collect();
        Ok(found.map(|references| References {
            types: &references.types | &own_types,
            made_types: &references.made_types | &own_types,
            ..references
        }))
    }

    /// A body in quotes is resolved when it runs, so Postgres is asked how it would do that now.
    async fn resolve(
        &mut self,
        function: &Function,
        definition: &Definition,
        outline: &Outline,
        variables: &[(String, String)],
        context: &Context,
    ) -> Result<Option<(String, References)>, Error> {
        let is_sql = definition.language == "sql";
        if self.found.statement.is_none() || (!is_sql && self.subject.prefers_variables) {
            return Ok(None);
        }
        let schemas = self.schemas(context);
        let search_path = match &context.definer {
            None => context.search_path.clone(),
            Some(definer) => match self.path_as_for(definer.id, &schemas).await? {
                None => return Ok(None),
                same => same,
            },
        };
        let declare = |(name, type_name): &(String, String)| match name.as_str() {
            "" => type_name.clone(),
            name => format!("{} {type_name}", quote::identifier(name)),
        };
        let probe = Probe {
            name: &function.name,
            parameters: &Vec::from_iter(variables.iter().map(declare)).join(", "),
            body: &outline.statements.join("\n;"),
            search_path: search_path.as_deref(),
            sessions_path: self.subject.search_path,
        };
        let Probed { statements, as_written, references } = match probe.run(self.session).await? {
            Ok(probed) => probed,
            // One of its tables is locked, so the route waits.
            Err(error) if error.is_timeout() => return Err(error),
            // Such as a polymorphic function.
            Err(_) => return Ok(None),
        };
        if is_sql {
            let in_schemas = |name: String| {
                schemas.iter().map(move |schema| RelationName { schema: schema.clone(), name: name.clone() })
            };
            let relations = names::unqualified_relations(&as_written).flat_map(in_schemas).collect();
            let late = Some(LateNames { relations, ..LateNames::default() });
            return Ok(Some((statements, References { late, ..references })));
        }
        // An assignment casts its value, also through text, and no tree shows that.
        let Some(by_name) = self.look_up(definition, context).await? else { return Ok(None) };
        let references = References {
            types: &references.types | &by_name.types,
            made_types: &references.made_types | &by_name.made_types,
            changing: &references.changing | &by_name.changing,
            late: by_name.late.map(|late| LateNames { operators: None, ..late }),
            ..references
        };
        Ok(Some((statements, references)))
    }

    /// Postgres passes over the schemas that a role may not use. This is the search path on which
    /// Levee's role finds what the other would, if there is one.
    async fn path_as_for(&mut self, role: u32, schemas: &[String]) -> Result<Option<String>, Error> {
        // The last is the one that is there without being named.
        let named = quote::list(&schemas[..schemas.len().saturating_sub(1)]);
        let sql = format!(
            "select coalesce(to_json(case when bool_and(has_schema_privilege(n.oid, 'usage')) is not false then \
             coalesce(string_agg(quote_ident(name), ', ' order by place), '') end), 'null')::text \
             from unnest({named}) with ordinality listed(name, place) join pg_namespace n on nspname = name \
             where has_schema_privilege({role}::oid, n.oid, 'usage')"
        );
        self.session.json(sql).await
    }
}

/// The names and types of all that its statements can refer to: its arguments first.
fn variables(definition: &Definition, outline: &Outline) -> Vec<(String, String)> {
    let (inputs, outputs): (Vec<&Parameter>, _) = definition.parameters.iter().partition(|it| it.is_input());
    let outputs = outputs.into_iter().filter(|output| definition.language != "sql" && !output.name.is_empty());
    let parameters = inputs.into_iter().chain(outputs).map(|it| (it.name.clone(), it.type_name.clone()));
    parameters.chain(outline.variables.iter().cloned()).collect()
}

fn facts(
    function: &Function,
    definition: &Definition,
    statements: String,
    outline: &Outline,
    variables: Vec<(String, String)>,
) -> FunctionFacts {
    let parameters = Vec::from_iter(variables.into_iter().map(|(name, _)| name));
    let is_assigned = |place: &usize| outline.assigned.iter().any(|name| is_same_name(name, &parameters[*place]));
    let outputs = Vec::from_iter(definition.parameters.iter().filter(|it| it.is_output()).map(|it| it.type_id));
    let types = match (&definition.fields[..], &outputs[..]) {
        _ if !function.returns_set || definition.language != "sql" => &[],
        ([], []) => &definition.types[..definition.types.len().min(1)],
        ([], types) | (types, _) => types,
    };
    FunctionFacts {
        id: function.id,
        statements,
        assigned: (0..parameters.len()).filter(is_assigned).collect(),
        parameters,
        is_definer: definition.definer.is_some(),
        columns: types.iter().map(|id| class_of(*id)).collect(),
    }
}

/// Postgres cuts a long name, so the one that is written may be longer.
fn is_same_name(written: &str, stored: &str) -> bool {
    written == stored || (stored.len() >= 60 && written.starts_with(stored))
}
