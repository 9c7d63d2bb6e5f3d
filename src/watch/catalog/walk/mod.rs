//! Follows a route's SQL through its functions, operators, casts, views and policies, to the bottom.

mod bodies;
mod functions;
mod types;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::blind_spots::{BlindSpot, Kind};
use super::objects::{Objects, Role, Rules};
use super::overloads::{self, Overload};
use super::probe::{Probe, Probed};
use super::references::References;
use super::{names, tree};
use crate::postgres::{Error, Session};
use crate::route::Definitions;
use crate::sql::parse::NotUnderstood;
use crate::watch::analysis::Facts;

/// Functions' bodies, views and policies.
const MOST_BODIES: usize = 500;

pub struct Subject<'a> {
    /// With `$1` for its first parameter, and so on.
    pub sql: &'a str,
    pub parameter_types: Vec<&'a str>,
    /// Those of the types whose values reach Postgres as the caller wrote them.
    pub unchecked_types: BTreeSet<u32>,
    /// What preparing it has locked, and what its `watch` list names.
    pub relations: &'a [u32],
    pub settings: BTreeSet<&'a str>,
    pub trusted: &'a [String],
    pub has_errors: bool,
    pub role: &'a Role,
    pub search_path: &'a str,
    /// Whether PL/pgSQL takes a name for a variable where SQL takes it for a column.
    pub prefers_variables: bool,
    /// False in a read-only transaction.
    pub may_probe: bool,
}

#[derive(Default)]
pub struct Resolution {
    /// As Postgres prints it. `None` if it could not be asked to, for the reason in `unresolved`.
    pub statement: Option<String>,
    /// Why the analysis must not be relied on, if so.
    pub unresolved: Option<NotUnderstood>,
    /// Postgres's answer, if it would not.
    pub refusal: Option<Error>,
    /// Whether a function could not be followed, trusted or not.
    pub has_unfollowed: bool,
    /// Those that the statement, its views and its policies name.
    pub columns: BTreeSet<(u32, i32)>,
    /// Whether the analysis would misread one of the functions among the facts.
    pub has_unreadable_function: bool,
    /// Those that the functions among the facts name.
    pub columns_in_functions: BTreeSet<(u32, i32)>,
    pub read_by_functions: BTreeMap<u32, Use>,
    pub definitions: Definitions,
    pub overloads: Vec<Overload>,
    pub blind_spots: BTreeSet<BlindSpot>,
    /// Whether a plan can hold a result that depends on rows, the clock or a setting.
    pub outdates_plans: bool,
    /// All but the relations and parameters.
    pub facts: Facts,
    pub settings_read: BTreeSet<Option<String>>,
    /// Those that are not declared, and do not just stand in for one that is.
    pub settings_lacking: BTreeSet<String>,
    /// The names in `trust` that were met.
    pub trusted: BTreeSet<String>,
}

/// How functions read a relation.
pub struct Use {
    /// One of them, for messages.
    pub function: String,
    /// Whether all of them are.
    pub is_trusted: bool,
    /// Whether the analysis sees each such read, and whether it sees any.
    pub is_always_analysed: bool,
    pub is_ever_analysed: bool,
}

/// What decides the meaning of a body, and who answers for it.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Context {
    /// The innermost of the user's functions.
    function: Option<String>,
    /// `None` is the session's, here and in the next.
    search_path: Option<String>,
    definer: Option<Role>,
    /// The role whose row policies apply, under a view that reads as its owner.
    view_owner: Option<u32>,
    is_trusted: bool,
    /// Whether it is inside a function that claims to be immutable, which Postgres calls when it plans.
    is_planned: bool,
    /// Whether the analysis walks this too. It does through calls that the text shows, of bodies that are resolved.
    is_analysed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Seen {
    Function,
    /// Those of a function's parameters.
    Defaults,
    Relation,
    Domain,
    Overload,
}

struct Walk<'a> {
    session: &'a mut Session,
    subject: &'a Subject<'a>,
    found: Resolution,
    queue: VecDeque<(References, Context)>,
    bodies: usize,
    seen: BTreeSet<(Seen, u32, Context)>,
    /// Bodies that may use casts and operators that no tree shows, with the operators if none of them is known.
    overloaded: BTreeSet<(Context, Option<BTreeSet<String>>)>,
    /// The types of values that are used, and not just columns of a table that is read.
    used_types: BTreeSet<u32>,
    /// Those of them by whose values the analysis can name rows.
    classed_types: BTreeSet<u32>,
    /// Those whose memberships decide about policies, if any table has row security.
    roles: BTreeSet<u32>,
    has_row_security: bool,
    /// The ids of all the functions of each name.
    called: BTreeMap<String, BTreeSet<u32>>,
    /// Whether a function is volatile by more than its label.
    is_volatile: bool,
}

pub async fn resolve(session: &mut Session, subject: &Subject<'_>) -> Result<Resolution, Error> {
    let mut walk = Walk {
        session,
        subject,
        found: Resolution::default(),
        queue: VecDeque::new(),
        bodies: 0,
        seen: BTreeSet::new(),
        overloaded: [(Context::default(), None)].into(),
        used_types: BTreeSet::new(),
        classed_types: BTreeSet::new(),
        roles: [subject.role.id].into(),
        has_row_security: false,
        called: BTreeMap::new(),
        is_volatile: false,
    };
    walk.start().await?;
    walk.drain().await?;
    let is_unseen = |id: &&u32| {
        !walk.seen.iter().any(|(kind, seen, context)| (*kind, seen, &context.function) == (Seen::Relation, id, &None))
    };
    let relations = subject.relations.iter().filter(is_unseen).copied().collect();
    walk.follow(References { relations, ..References::default() }, Context::default());
    loop {
        walk.drain().await?;
        walk.found.overloads = overloads::read(walk.session, &walk.found.definitions).await?;
        walk.follow_overloads();
        if walk.queue.is_empty() {
            break;
        }
    }
    if walk.has_row_security {
        walk.found.definitions.roles = walk.roles;
    }
    let facts = &mut walk.found.facts;
    facts.overloaded = walk.called.into_iter().filter(|(_, ids)| ids.len() > 1).map(|(name, _)| name).collect();
    facts.has_errors = subject.has_errors;
    facts.reads_role_name = !walk.found.definitions.named_roles.is_empty();
    if !walk.is_volatile {
        facts.volatile.clear();
    }
    Ok(walk.found)
}

impl Walk<'_> {
    async fn start(&mut self) -> Result<(), Error> {
        let (Subject { sql, unchecked_types, .. }, context) =
            (self.subject, Context { is_analysed: true, ..Context::default() });
        let parameters = self.subject.parameter_types.join(", ");
        let probe = Probe {
            name: "levee_probe",
            parameters: &parameters,
            body: sql,
            search_path: None,
            sessions_path: self.subject.search_path,
        };
        let probed = if self.subject.may_probe { Some(probe.run(self.session).await?) } else { None };
        let references = match probed {
            Some(Ok(Probed { statements, references, .. })) => {
                self.found.statement = Some(statements);
                Some(references)
            }
            refused => {
                self.found.refusal = refused.and_then(Result::err);
                let why = self.found.refusal.as_ref().map(Error::to_string).unwrap_or_default();
                self.distrust_analysis(format!("Postgres would not resolve the SQL ({why})"));
                let schemas = self.schemas(&context);
                names::look_up(self.session, sql, &schemas).await?
            }
        };
        let Some(mut references) = references else {
            self.note(&context, Kind::Unwatchable("names with Unicode escapes".into()));
            return Ok(());
        };
        references.types.extend(unchecked_types);
        references.made_types.extend(unchecked_types);
        references.parsed_types.extend(unchecked_types);
        self.follow(references, context);
        Ok(())
    }

    fn follow(&mut self, references: References, context: Context) {
        if references == References::default() {
            return;
        }
        self.bodies += 1;
        if self.bodies <= MOST_BODIES {
            return self.queue.push_back((references, context));
        }
        let why = format!("the SQL has over {MOST_BODIES} functions, views and policies");
        self.found.blind_spots.insert(BlindSpot {
            within: None,
            kind: Kind::Unwatchable(format!("what lies beyond the first {MOST_BODIES} functions, views and policies")),
        });
        self.distrust_analysis(why);
    }

    fn follow_trees(&mut self, trees: &[String], context: Context) {
        let mut references = References::default();
        trees.iter().for_each(|nodes| tree::read(nodes, &mut references));
        self.follow(references, context);
    }

    async fn drain(&mut self) -> Result<(), Error> {
        while let Some((references, context)) = self.queue.pop_front() {
            let reader = context.view_owner.unwrap_or(self.user(&context).id);
            let objects = Objects::load(self.session, &references, reader).await?;
            self.add_keywords(&references, &context).await?;
            self.add_types(&references, &objects.types, &context);
            objects.relations.iter().for_each(|rules| self.add_relation(rules, &context));
            self.add_calls(&references, &objects, &context).await?;
            if context.function.is_none() {
                self.found.columns.extend(references.columns);
            } else if context.is_analysed {
                self.found.columns_in_functions.extend(references.columns);
            }
            self.found.facts.passes_collation |= references.passes_collation;
            self.found.facts.has_inexact_collation |= objects.has_inexact_collation;
            if let Some(late) = references.late {
                let definitions = &mut self.found.definitions;
                definitions.has_text_search |= late.operators.as_ref().is_some_and(|names| names.contains("@@"));
                definitions.operators.extend(late.operators.iter().flatten().cloned());
                definitions.late_relations.extend(late.relations);
                definitions.calls.extend(late.calls);
                self.overloaded.insert((context, late.operators));
            }
        }
        Ok(())
    }

    fn user<'c>(&'c self, context: &'c Context) -> &'c Role {
        context.definer.as_ref().unwrap_or(self.subject.role)
    }

    fn schemas(&self, context: &Context) -> Vec<String> {
        names::schemas_of(context.search_path.as_deref().unwrap_or(self.subject.search_path), &self.user(context).name)
    }

    fn distrust_analysis(&mut self, why: String) {
        self.found.unresolved.get_or_insert(NotUnderstood(why));
    }

    fn note(&mut self, context: &Context, kind: Kind) {
        self.found.outdates_plans |= context.is_planned;
        let spot = BlindSpot { within: context.function.clone(), kind };
        match self.subject.trusted.iter().find(|name| Some(name.as_str()) == spot.to_trust()) {
            Some(name) => _ = self.found.trusted.insert(name.clone()),
            None if context.is_trusted => {}
            None => _ = self.found.blind_spots.insert(spot),
        }
    }

    /// A function that cannot be followed may read any row of the route's own tables too.
    fn note_unfollowed(&mut self, context: &Context, function: &str, why: String) {
        self.found.has_unfollowed = true;
        self.note(context, Kind::Unfollowed(function.into(), why));
        self.distrust_analysis(format!("the function {function}() may read any of them"));
    }

    async fn add_keywords(&mut self, references: &References, context: &Context) -> Result<(), Error> {
        references.changing.iter().for_each(|word| self.note(context, Kind::Changing(word.clone())));
        if let Some((function, word)) = context.function.as_ref().zip(references.dynamic.first()) {
            self.note_unfollowed(context, function, format!("it uses `{word}`"));
        }
        self.found.definitions.has_collation |= references.has_collation;
        if references.reads_role_name {
            self.add_role_names(context);
        }
        let is_declared =
            |name: &Option<String>| name.as_deref().is_some_and(|name| self.subject.settings.contains(name));
        let mut lacking = Vec::from_iter(references.settings.iter().filter(|name| !is_declared(name)).cloned());
        // As in Supabase's functions, which take a claim from either of two settings.
        if references.has_coalesce && (1..references.settings.len()).contains(&lacking.len()) {
            let unset = super::settings::without_a_value(self.session, lacking.iter().flatten()).await?;
            lacking.retain(|name| name.as_ref().is_none_or(|name| !unset.contains(name)));
        }
        self.found.outdates_plans |= context.is_planned && !references.settings.is_empty();
        self.found.settings_read.extend(references.settings.iter().cloned());
        self.found.settings_lacking.extend(lacking.iter().flatten().cloned());
        lacking.into_iter().for_each(|name| self.note(context, Kind::Setting(name)));
        Ok(())
    }

    fn add_role_names(&mut self, context: &Context) {
        let roles = [self.subject.role.id, self.user(context).id];
        self.found.definitions.named_roles.extend(roles);
    }

    fn add_relation(&mut self, rules: &Rules, context: &Context) {
        // Which function reads it matters only for messages.
        let alike = Context { function: context.function.as_ref().map(|_| String::new()), ..context.clone() };
        if !self.seen.insert((Seen::Relation, rules.id, alike)) {
            return;
        }
        self.found.outdates_plans |= context.is_planned;
        self.has_row_security |= rules.has_row_security;
        self.roles.extend(rules.roles.iter().copied().chain([self.user(context).id]));
        // The analysis knows only the policies that bind Levee's role and views' owners.
        let is_analysed = context.is_analysed && (context.definer.is_none() || rules.policies.is_empty());
        if let Some(function) = &context.function {
            let new = || Use {
                function: function.clone(),
                is_trusted: true,
                is_always_analysed: true,
                is_ever_analysed: false,
            };
            let known = self.found.read_by_functions.entry(rules.id).or_insert_with(new);
            if (known.is_trusted && !context.is_trusted)
                || (known.is_always_analysed && !is_analysed && !context.is_trusted)
            {
                known.function.clone_from(function);
            }
            known.is_trusted &= context.is_trusted;
            known.is_always_analysed &= is_analysed;
            known.is_ever_analysed |= context.is_analysed;
        }
        self.follow_trees(&rules.policies, Context { is_analysed, ..context.clone() });
        self.follow_trees(rules.view.as_slice(), Context { view_owner: rules.view_owner, ..context.clone() });
    }
}
