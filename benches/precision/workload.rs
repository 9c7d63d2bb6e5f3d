//! A folder with `schema.sql`, `routes.toml` and `steps.txt`.
//!
//! Each line of the last is `read PATH` or `write SQL`, in which `{N}` is a number from 1 to N, and `{=}` is the one before.

use std::path::Path;

use fastrand::Rng;

use crate::support::{Config, Postgres};

pub struct Workload {
    pub name: String,
    pub postgres: Postgres,
    pub reads: Vec<String>,
    pub writes: Vec<String>,
    routes: String,
}

impl Workload {
    pub fn load(folder: &Path) -> Self {
        let file =
            |name: &str| std::fs::read_to_string(folder.join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
        let (postgres, steps) = (Postgres::start_for_load(""), file("steps.txt"));
        // The workload may have a table of that name.
        postgres.sql("drop table item");
        postgres.sql(&file("schema.sql"));
        postgres.as_superuser("vacuum analyze");
        let lines = |start: &str| steps.lines().filter_map(|line| line.strip_prefix(start)).map(String::from).collect();
        let name = folder.file_name().unwrap().to_string_lossy().into();
        Self { name, postgres, reads: lines("read "), writes: lines("write "), routes: file("routes.toml") }
    }

    pub fn unwatched(&self) -> Config {
        Config::new(&self.postgres).routes(&self.routes)
    }

    pub fn watched(&self) -> Config {
        self.unwatched().set("defaults.watch", "true")
    }
}

/// Fills each `{N}` with what `draw` makes of N.
fn fill(template: &str, mut draw: impl FnMut(usize) -> usize) -> String {
    let mut parts = template.split(['{', '}']);
    let (mut text, mut number) = (String::new(), 0);
    while let Some(plain) = parts.next() {
        text += plain;
        if let Some(most) = parts.next() {
            number = if most == "=" { number } else { draw(most.parse().unwrap()) };
            text += &number.to_string();
        }
    }
    text
}

pub fn evenly(template: &str, random: &mut Rng) -> String {
    fill(template, |most| random.usize(1..=most))
}

/// A number's odds fall as one over itself, as in Zipf's law.
pub fn skewed(template: &str, random: &mut Rng) -> String {
    fill(template, |most| (most as f64 + 1.0).powf(random.f64()) as usize)
}
