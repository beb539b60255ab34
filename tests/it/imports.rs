//! The files of `catalog` and of `daemon` use each other one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::common::host::repository;

/// Each module directly in a folder, with its source, that of its submodules included.
fn modules(folder: &Path) -> BTreeMap<String, String> {
    let mut sources = BTreeMap::<String, String>::new();
    for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let text = if path.is_dir() {
            let mut inner = modules(&path);
            inner.remove("tests");
            inner.into_values().collect()
        } else {
            fs::read_to_string(&path).unwrap()
        };
        let without_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        *sources.entry(name).or_default() += without_tests;
    }
    sources
}

/// The first word of each path that an import takes from under `prefix`.
fn imported<'a>(source: &'a str, prefix: &str) -> Vec<&'a str> {
    let first_word = |path: &'a str| path.trim().split("::").next().unwrap();
    let imports = source.split(prefix).skip(1);
    let imports = imports.map(|rest| rest.split(';').next().unwrap());
    let paths = imports.flat_map(|import| match import.strip_prefix('{') {
        Some(list) => Vec::from_iter(list.trim_end_matches('}').split(',')),
        None => vec![import],
    });
    paths.map(first_word).collect()
}

#[test]
fn neither_the_catalog_nor_the_daemon_has_a_circle_of_imports() {
    for folder in ["catalog", "daemon"] {
        let mut sources = modules(&repository(&format!("src/{folder}")));
        sources.remove("mod");
        let mut left = BTreeMap::new();
        for (name, source) in &sources {
            let mut used = imported(source, "use super::");
            used.extend(imported(source, &format!("use crate::{folder}::")));
            let reexport = used.iter().find(|it| it.starts_with(char::is_uppercase));
            assert_eq!(reexport, None, "{folder}::{name} must name the module");
            used.retain(|other| other != name && sources.contains_key(*other));
            left.insert(name.as_str(), BTreeSet::from_iter(used));
        }
        assert!(left.values().any(|used| !used.is_empty()));
        while let Some((&leaf, _)) = left.iter().find(|(_, used)| used.is_empty()) {
            left.remove(leaf);
            left.values_mut().for_each(|used| _ = used.remove(leaf));
        }
        assert!(left.is_empty(), "{folder}: {left:#?}");
    }
}
