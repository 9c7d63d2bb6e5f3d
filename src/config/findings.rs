//! Mistakes and warnings about a config file, each with its place and a suggestion.
//!
//! A finding never quotes the file's line, which may hold a password.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::diagnosis::Diagnosis;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub line: usize,
    pub column: usize,
}

impl Place {
    pub const START: Place = Place { line: 1, column: 1 };

    pub fn of(text: &str, offset: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let last_line = before.rsplit('\n').next().unwrap_or_default();
        Self { line: before.matches('\n').count() + 1, column: last_line.chars().count() + 1 }
    }

    pub fn lines_down(self, lines: usize) -> Self {
        match lines {
            0 => self,
            _ => Self { line: self.line + lines, column: 1 },
        }
    }
}

/// Where a route's SQL begins.
#[derive(Debug, Clone)]
pub struct SqlPlace {
    /// `None` is the config file.
    pub file: Option<PathBuf>,
    pub start: Place,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    /// `None` is the config file.
    pub file: Option<PathBuf>,
    pub place: Place,
    pub is_error: bool,
    pub diagnosis: Diagnosis,
}

impl Finding {
    pub fn file_and_line(&self, config_file: &Path) -> String {
        format!("{}:{}", self.file.as_deref().unwrap_or(config_file).display(), self.place.line)
    }
}

#[derive(Debug, Default, Clone)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn error(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.0.push(Finding { file: None, place, is_error: true, diagnosis: Diagnosis::new(cause, help) });
    }

    pub fn warn(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.0.push(Finding { file: None, place, is_error: false, diagnosis: Diagnosis::new(cause, help) });
    }

    pub fn errors(&self) -> usize {
        self.0.iter().filter(|finding| finding.is_error).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter()
    }

    /// In the order of the files, in the form that editors and compilers use.
    pub fn render(&self, config_file: &Path) -> String {
        let render = |finding: &Finding| {
            let (level, Diagnosis { cause, help }) =
                (if finding.is_error { "error" } else { "warning" }, &finding.diagnosis);
            format!(
                "{}:{}: {level}: {cause}\n  help: {help}\n",
                finding.file_and_line(config_file),
                finding.place.column
            )
        };
        BTreeSet::from_iter(&self.0).into_iter().map(render).collect()
    }
}

/// Findings about one route. Each cause is worded to follow its name.
pub struct Report<'a> {
    sql: &'a SqlPlace,
    pub findings: Findings,
}

impl<'a> Report<'a> {
    pub fn new(sql: &'a SqlPlace) -> Self {
        Self { sql, findings: Findings::default() }
    }

    pub fn error(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.findings.error(place, cause, help);
    }

    pub fn warn(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.findings.warn(place, cause, help);
    }

    /// `line` counts from 0, within the SQL.
    pub fn error_in_sql(&mut self, line: usize, cause: impl Into<String>, help: impl Into<String>) {
        self.findings.0.push(self.sql.finding(line, true, Diagnosis::new(cause, help)));
    }

    pub fn warn_of_sql(&mut self, cause: impl Into<String>, help: impl Into<String>) {
        self.findings.0.push(self.sql.finding(0, false, Diagnosis::new(cause, help)));
    }
}

impl SqlPlace {
    pub fn finding(&self, line: usize, is_error: bool, diagnosis: Diagnosis) -> Finding {
        Finding { file: self.file.clone(), place: self.start.lines_down(line), is_error, diagnosis }
    }
}

/// "Did you mean", or else the whole list.
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&wrong.to_lowercase(), name);
    let closest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match closest {
        Some(name) if likeness(name) > 0.8 => format!("did you mean `{name}`?"),
        Some(_) => format!("expected one of: {}", known.join(", ")),
        None => "there are none; remove it".into(),
    }
}
