//! Mistakes and warnings about a config file, each with its place and a suggestion.
//!
//! A finding never quotes the file's line, which may hold a password.

use std::fmt::Write;
use std::path::Path;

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

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub place: Place,
    pub is_error: bool,
    pub diagnosis: Diagnosis,
}

#[derive(Debug, Default, Clone)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn error(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.0.push(Finding { place, is_error: true, diagnosis: Diagnosis::new(cause, help) });
    }

    pub fn warn(&mut self, place: Place, cause: impl Into<String>, help: impl Into<String>) {
        self.0.push(Finding { place, is_error: false, diagnosis: Diagnosis::new(cause, help) });
    }

    pub fn errors(&self) -> usize {
        self.0.iter().filter(|finding| finding.is_error).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter()
    }

    /// In the order of the file, in the form that editors and compilers use.
    pub fn render(&self, file: &Path) -> String {
        let mut sorted = self.0.clone();
        sorted.sort();
        sorted.dedup();
        let mut text = String::new();
        for Finding { place, is_error, diagnosis: Diagnosis { cause, help } } in sorted {
            let level = if is_error { "error" } else { "warning" };
            let _ =
                writeln!(text, "{}:{}:{}: {level}: {cause}\n  help: {help}", file.display(), place.line, place.column);
        }
        text
    }
}

/// Findings about one route.
pub struct Report<'a> {
    pub route: &'a str,
    pub findings: &'a mut Findings,
}

impl Report<'_> {
    pub fn error(&mut self, place: Place, cause: impl std::fmt::Display, help: impl Into<String>) {
        self.findings.error(place, format!("route `{}` {cause}", self.route), help);
    }

    pub fn warn(&mut self, place: Place, cause: impl std::fmt::Display, help: impl Into<String>) {
        self.findings.warn(place, format!("route `{}` {cause}", self.route), help);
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
