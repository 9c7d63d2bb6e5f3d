//! Reads typed values out of TOML tables. A mistake is recorded and reading goes on,
//! so that one run reports all of them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::findings::suggest;
use super::text;
use super::{Findings, Place, Scope, SqlPlace};
use crate::diagnosis::Diagnosis;

pub struct File<'a> {
    pub text: &'a str,
    pub variable: &'a dyn Fn(&str) -> Option<String>,
    pub scope: Scope,
    pub findings: RefCell<Findings>,
}

impl File<'_> {
    /// Reads a part, and forgets what is found in it unless the command uses that.
    pub fn part_of<T>(&self, scope: Scope, read: impl FnOnce() -> T) -> T {
        let before = self.findings.borrow().0.len();
        let part = read();
        if self.scope < scope {
            self.findings.borrow_mut().0.truncate(before);
        }
        part
    }
}

/// One value, with the dotted name that the user knows it by.
#[derive(Clone)]
pub struct Value<'a> {
    file: &'a File<'a>,
    name: String,
    toml: &'a Spanned<DeValue<'a>>,
}

/// A table whose keys are ticked off as they are asked for.
pub struct Table<'a> {
    value: Value<'a>,
    toml: &'a DeTable<'a>,
    asked: Vec<&'static str>,
}

impl<'a> Value<'a> {
    pub fn root(file: &'a File<'a>, toml: &'a Spanned<DeValue<'a>>) -> Self {
        Self { file, name: String::new(), toml }
    }

    pub fn place(&self) -> Place {
        Place::of(self.file.text, self.toml.span().start)
    }

    /// Where a string's first character is: TOML skips a line break after `"""`.
    pub fn place_of_content(&self) -> Place {
        let source = self.file.text.get(self.toml.span()).unwrap_or_default();
        self.place().lines_down(usize::from(source.starts_with("\"\"\"\n") || source.starts_with("'''\n")))
    }

    pub fn reject<T>(&self, cause: impl Display, help: impl Into<String>) -> Option<T> {
        self.reject_at(self.place(), cause, help)
    }

    pub fn reject_at<T>(&self, place: Place, cause: impl Display, help: impl Into<String>) -> Option<T> {
        self.file.findings.borrow_mut().error(place, format!("`{}` {cause}", self.name), help);
        None
    }

    /// `line` counts from 0, within the SQL that this gives.
    pub fn reject_in<T>(&self, sql: &SqlPlace, line: usize, Diagnosis { cause, help }: Diagnosis) -> Option<T> {
        let diagnosis = Diagnosis::new(format!("`{}` is not valid: {cause}", self.name), help);
        self.file.findings.borrow_mut().0.push(sql.finding(line, true, diagnosis));
        None
    }

    /// The same for values that differ only in spacing, comments and place.
    pub fn canonical(&self) -> String {
        fn spell(toml: &DeValue<'_>) -> String {
            match toml {
                DeValue::Table(table) => {
                    let entries = table.iter().map(|(key, value)| (key.get_ref(), spell(value.get_ref())));
                    format!("{:?}", BTreeMap::from_iter(entries))
                }
                DeValue::Array(items) => {
                    format!("{:?}", Vec::from_iter(items.iter().map(|item| spell(item.get_ref()))))
                }
                other => format!("{other:?}"),
            }
        }
        spell(self.toml.get_ref())
    }

    pub fn warn(&self, cause: impl Display, help: impl Into<String>) {
        self.file.findings.borrow_mut().warn(self.place(), format!("`{}` {cause}", self.name), help);
    }

    pub fn is_list(&self) -> bool {
        self.toml.get_ref().is_array()
    }

    pub fn is_table(&self) -> bool {
        self.toml.get_ref().is_table()
    }

    fn mistyped<T>(&self, expected: &str, help: &str) -> Option<T> {
        self.reject(format!("must be {expected}, not a TOML {}", self.toml.get_ref().type_str()), help)
    }

    pub fn table(&self) -> Option<Table<'a>> {
        match self.toml.get_ref().as_table() {
            Some(toml) => Some(Table { value: self.clone(), toml, asked: Vec::new() }),
            None => self.mistyped("a table", &format!("write it as `[{}]` with its keys below", self.name)),
        }
    }

    /// The items of a list. A lone value counts as a list of one.
    pub fn list(&self) -> Vec<Value<'a>> {
        match self.toml.get_ref().as_array() {
            Some(items) => items.iter().map(|toml| Self { toml, ..self.clone() }).collect(),
            None => vec![self.clone()],
        }
    }

    /// A string in which variables do not expand.
    pub fn verbatim(&self) -> Option<&'a str> {
        self.toml.get_ref().as_str().or_else(|| self.mistyped("a string", "put it in quotes"))
    }

    pub fn string(&self) -> Option<String> {
        text::expand(self.verbatim()?, self.file.variable)
            .map_err(|mistakes| mistakes.into_iter().for_each(|it| _ = self.reject::<()>(it.cause, it.help)))
            .ok()
    }

    /// Any single value as text. A number may be quoted, so that it can come from a variable.
    pub fn scalar(&self) -> Option<String> {
        match self.toml.get_ref() {
            DeValue::String(_) => self.string(),
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => Some(number.to_string()),
                Err(_) => self.reject("is too large", "put it in quotes"),
            },
            DeValue::Float(number) => Some(number.as_str().to_owned()),
            DeValue::Boolean(flag) => Some(flag.to_string()),
            DeValue::Datetime(moment) => Some(moment.to_string()),
            _ => self.mistyped("a single value", "remove the brackets"),
        }
    }

    pub fn parse<T>(&self, parser: impl FnOnce(&str) -> Result<T, Diagnosis>) -> Option<T> {
        parser(&self.scalar()?).map_or_else(|Diagnosis { cause, help }| self.reject(cause, help), Some)
    }

    pub fn flag(&self) -> Option<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub fn choice<T: Copy>(&self, options: &[(&str, T)]) -> Option<T> {
        self.parse(|text| {
            let found = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
            found.map(|(_, option)| *option).ok_or_else(|| {
                Diagnosis::new(format!("cannot be {text:?}"), suggest(text, options.iter().map(|(name, _)| *name)))
            })
        })
    }

    pub fn number<T: FromStr + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Option<T> {
        self.parse(|text| {
            let number = text.trim().parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| {
                let help = format!("use a number from {} to {}", range.start(), range.end());
                Diagnosis::new(format!("cannot be {text:?}"), help)
            })
        })
    }

    pub fn duration(&self) -> Option<Duration> {
        self.parse(text::duration)
    }

    pub fn duration_within(&self, range: RangeInclusive<Duration>) -> Option<Duration> {
        let duration = self.duration()?;
        if range.contains(&duration) {
            return Some(duration);
        }
        let [min, max] = [range.start(), range.end()].map(|end| humantime::format_duration(*end));
        self.reject("is out of range", format!("use a duration from {min} to {max}"))
    }

    /// The contents of the file that it names.
    pub fn file(&self, folder: &Path) -> Option<Vec<u8>> {
        self.parse(|path| {
            let help = "give the file's path; a relative one starts in the config file's folder";
            std::fs::read(folder.join(path)).map_err(|error| Diagnosis::new(format!("cannot be read: {error}"), help))
        })
    }

    pub fn size(&self) -> Option<u64> {
        self.parse(text::size)
    }
}

impl<'a> Table<'a> {
    pub fn value(&self) -> &Value<'a> {
        &self.value
    }

    fn child(&self, key: &str, toml: &'a Spanned<DeValue<'a>>) -> Value<'a> {
        let separator = if self.value.name.is_empty() { "" } else { "." };
        Value { file: self.value.file, name: format!("{}{separator}{key}", self.value.name), toml }
    }

    pub fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        if !self.asked.contains(&key) {
            self.asked.push(key);
        }
        Some(self.child(key, self.toml.get(key)?))
    }

    pub fn require(&mut self, key: &'static str, example: &str) -> Option<Value<'a>> {
        self.get(key).or_else(|| self.value.reject(format!("has no `{key}`"), format!("add `{key} = {example}`")))
    }

    /// Overwrites `setting` if the key is there and valid.
    pub fn set<T>(&mut self, key: &'static str, setting: &mut T, read: impl FnOnce(&Value<'a>) -> Option<T>) {
        if let Some(value) = self.get(key).as_ref().and_then(read) {
            *setting = value;
        }
    }

    /// Runs `read` on a table inside this one, if it is there.
    pub fn section<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Table<'a>) -> T) -> Option<T> {
        let mut table = self.get(key)?.table()?;
        let result = read(&mut table);
        table.finish();
        Some(result)
    }

    /// The entries of a table inside this one whose keys the user chooses.
    pub fn named_entries(&mut self, key: &'static str) -> Vec<(&'a str, Value<'a>)> {
        self.get(key).and_then(|value| value.table()).map_or_else(Vec::new, |table| table.entries())
    }

    pub fn entries(&self) -> Vec<(&'a str, Value<'a>)> {
        self.toml.iter().map(|(name, toml)| (&**name.get_ref(), self.child(name.get_ref(), toml))).collect()
    }

    /// Reports each key that nobody asked for.
    pub fn finish(self) {
        for (key, toml) in self.toml {
            if !self.asked.contains(&&**key.get_ref()) {
                let place = Place::of(self.value.file.text, key.span().start);
                let cause = format!("unknown key `{}`", self.child(key.get_ref(), toml).name);
                self.value.file.findings.borrow_mut().error(
                    place,
                    cause,
                    suggest(key.get_ref(), self.asked.iter().copied()),
                );
            }
        }
    }
}
