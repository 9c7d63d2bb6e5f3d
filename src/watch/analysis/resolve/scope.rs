//! The names that a part of a statement can see.

use std::rc::Rc;

use sqlparser::ast::{TableAlias, With};

use crate::watch::analysis::occurrence::{Origin, Term};
use crate::watch::analysis::{NotUnderstood, not_understood, parse};

pub const SYSTEM_COLUMNS: [&str; 6] = ["cmax", "cmin", "ctid", "tableoid", "xmax", "xmin"];

#[derive(Debug, Clone, Default)]
pub struct Value {
    pub term: Term,
    /// The columns that count as read once this value is used.
    pub reads: Vec<Origin>,
}

#[derive(Debug, Clone, Default)]
pub struct Column {
    /// `None` where Postgres makes one up. Its reads have then been counted already.
    pub name: Option<String>,
    pub value: Value,
}

#[derive(Debug, Clone, Default)]
pub struct Rows {
    pub columns: Vec<Column>,
    /// There may be other columns among these, as from a function. They read nothing.
    pub has_more: bool,
}

/// Something in FROM that has a name.
#[derive(Debug, Clone)]
pub struct Item {
    /// Only for a table without an alias.
    pub schema: Option<String>,
    pub name: String,
    pub rows: Rows,
    /// Its occurrence, if it is a table.
    pub table: Option<usize>,
}

#[derive(Debug, Clone, Default)]
pub struct Scope {
    pub items: Vec<Item>,
    /// What `*` and unqualified names mean.
    pub rows: Rows,
}

/// One WITH clause, and what is visible around it.
pub struct Ctes {
    pub with: With,
    pub around: Names,
}

/// Everything that is visible, outermost first.
#[derive(Clone, Default)]
pub struct Names {
    pub scopes: Vec<Rc<Scope>>,
    /// With how many of each clause's CTEs are visible.
    pub ctes: Vec<(Rc<Ctes>, usize)>,
    pub reader: Reader,
}

/// Who reads the tables at this point, from like Levee's own session to unlike it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reader {
    #[default]
    Session,
    /// Other row policies apply.
    ViewOwner,
    /// Functions may mean something else, so no witness sees what this sees.
    OtherPath,
    /// The owner of a `security definer` function. Tables whose policies bind it are watched whole.
    Definer,
}

/// What a name means, and the outermost scope in which it may have been found.
pub struct Found {
    pub value: Value,
    pub level: usize,
}

impl Rows {
    pub fn named(&self, name: &str) -> Option<&Value> {
        self.columns.iter().find(|column| column.name.as_deref() == Some(name)).map(|column| &column.value)
    }

    pub fn has_unknown_names(&self) -> bool {
        self.has_more || self.columns.iter().any(|column| column.name.is_none())
    }

    pub fn reads(&self) -> Vec<Origin> {
        self.columns.iter().flat_map(|column| column.value.reads.iter().copied()).collect()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        self.columns.iter_mut().map(|column| &mut column.value)
    }

    pub fn extend(&mut self, other: Rows) {
        self.columns.extend(other.columns);
        self.has_more |= other.has_more;
    }

    /// Gives the first columns these names.
    pub fn renamed(mut self, names: Vec<String>) -> Result<Self, NotUnderstood> {
        if self.has_more && !self.columns.is_empty() && !names.is_empty() {
            return not_understood("the SQL renames columns that a function returns");
        }
        self.columns.resize_with(self.columns.len().max(names.len()), Column::default);
        for (column, name) in self.columns.iter_mut().zip(names) {
            column.name = Some(name);
        }
        Ok(self)
    }
}

pub fn column_names(alias: &TableAlias) -> Vec<String> {
    alias.columns.iter().map(|column| parse::name(&column.name)).collect()
}

impl Scope {
    pub fn of(item: Item) -> Self {
        Self { rows: item.rows.clone(), items: vec![item] }
    }

    pub fn aliased(rows: Rows, alias: &TableAlias) -> Result<Self, NotUnderstood> {
        Ok(Self::of(Item {
            schema: None,
            name: parse::name(&alias.name),
            rows: rows.renamed(column_names(alias))?,
            table: None,
        }))
    }

    pub fn beside(mut self, other: Scope) -> Self {
        self.items.extend(other.items);
        self.rows.extend(other.rows);
        self
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        self.items.iter_mut().flat_map(|item| item.rows.values_mut()).chain(self.rows.values_mut())
    }
}

impl Reader {
    /// Whether a witness gets the same rows from tables that have row security or not.
    pub fn sees_as_session(self, has_row_security: bool) -> bool {
        self == Self::Session || (self == Self::ViewOwner && !has_row_security)
    }
}

impl Names {
    /// For a view, a policy or a function's body, which see nothing of the SQL around them.
    pub fn read_by(reader: Reader) -> Self {
        Self { reader, ..Self::default() }
    }

    pub fn within(&self, scope: Scope) -> Self {
        let mut names = self.clone();
        names.scopes.push(Rc::new(scope));
        names
    }

    /// The item that `t` or `schema.t` means, and its level.
    pub fn item(&self, path: &[String]) -> Result<(&Item, usize), NotUnderstood> {
        let is_meant = |item: &&Item| match path {
            [name] => item.name == *name,
            [schema, name] => item.name == *name && item.schema.as_ref() == Some(schema),
            _ => false,
        };
        let mut levels = self.scopes.iter().enumerate().rev();
        let found = levels.find_map(|(level, scope)| Some((scope.items.iter().find(is_meant)?, level)));
        found.ok_or_else(|| NotUnderstood(format!("Levee cannot tell what `{}` is", path.join("."))))
    }

    pub fn find(&self, path: &[String]) -> Result<Found, NotUnderstood> {
        let unknown = || NotUnderstood(format!("Levee cannot tell what `{}` is", path.join(".")));
        let (name, qualifier) = path.split_last().ok_or_else(unknown)?;
        if SYSTEM_COLUMNS.contains(&name.as_str()) {
            return not_understood(format!("the SQL reads the system column {name}"));
        }
        if qualifier.is_empty() {
            return self.find_unqualified(name).ok_or_else(unknown);
        }
        let (item, level) = self.item(qualifier)?;
        // It may also be a function of the whole row.
        let unnamed =
            || item.rows.has_unknown_names().then(|| Value { term: Term::Computed, reads: item.rows.reads() });
        Ok(Found { value: item.rows.named(name).cloned().or_else(unnamed).ok_or_else(unknown)?, level })
    }

    /// The innermost column of that name, or else a whole row. If a column whose name we do not know
    /// could come first, what we find further out is only read.
    fn find_unqualified(&self, name: &str) -> Option<Found> {
        let mut perhaps_at = None;
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            if let Some(value) = scope.rows.named(name) {
                let term = if perhaps_at.is_some() { Term::Computed } else { value.term.clone() };
                return Some(Found { value: Value { term, reads: value.reads.clone() }, level });
            }
            if scope.rows.has_unknown_names() {
                perhaps_at = Some(level);
            }
        }
        match self.item(&[name.to_owned()]) {
            Ok((item, level)) => Some(Found {
                value: Value { term: Term::Computed, reads: item.rows.reads() },
                level: level.min(perhaps_at.unwrap_or(level)),
            }),
            Err(_) => perhaps_at.map(|level| Found { value: Value::default(), level }),
        }
    }
}
