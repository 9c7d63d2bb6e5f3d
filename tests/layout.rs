//! Imports run one way, among the folders of `src/` and among the parts of `src/watch/`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::repository;

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().filter(|ending| *ending == "rs").map(|_| path.to_owned())),
    }
}

/// The modules of the folder that are in a circle, or import one that is. `prefix` is how paths name the folder.
fn in_circles(folder: &str, prefix: &str) -> Vec<String> {
    let (root, mut imports) = (repository(folder), BTreeMap::<String, BTreeSet<String>>::new());
    for file in sources(&root) {
        let inside = file.strip_prefix(&root).unwrap();
        let module = inside.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs").to_owned();
        let depth = inside.iter().count() - usize::from(inside.ends_with("mod.rs"));
        let text = std::fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = code.replace(&format!("use {}", "super::".repeat(depth.max(1))), prefix);
        let names = code.split(prefix).skip(1).map(|rest| rest.split(|c: char| !c.is_alphanumeric()).next().unwrap());
        imports.entry(module.clone()).or_default().extend(names.filter(|name| *name != module).map(String::from));
    }
    assert!(imports.values().flatten().filter(|name| imports.contains_key(*name)).count() > 8, "{imports:?}");
    imports.remove("testing");
    loop {
        let is_leaf = |(_, names): &(&String, &BTreeSet<String>)| names.iter().all(|name| !imports.contains_key(name));
        let Some(leaf) = imports.iter().find(is_leaf).map(|(module, _)| module.clone()) else {
            return imports.into_keys().collect();
        };
        imports.remove(&leaf);
    }
}

#[test]
fn no_imports_run_in_a_circle() {
    assert_eq!([in_circles("src", "crate::"), in_circles("src/watch", "crate::watch::")], [[""; 0]; 2]);
}
