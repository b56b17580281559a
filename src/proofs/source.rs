//! Checks the rules of docs/contributing.md that neither the compiler nor clippy can see.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up. A module may name only those before it.
const LAYERS: [&str; 18] = [
    "flow", "guard", "clock", "error", "sys", "text", "wire", "ids", "keys", "backend", "coding", "shards", "stripe",
    "block", "tree", "fs", "admin", "mount",
];
/// These may name any module, and no layer names them.
const ABOVE_THE_LAYERS: [&str; 6] = ["cli", "fuzzing", "internals", "lib", "main", "proofs"];

struct SourceFile {
    path: PathBuf,
    layer: String,
    /// Without the unit tests at its end.
    text: String,
}

fn collect(dir: &Path, found: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            collect(&path, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push(path);
        }
    }
}

/// The files that are compiled into the program.
fn product() -> Vec<SourceFile> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut paths = Vec::new();
    collect(&src, &mut paths);
    let mut files = Vec::new();
    for path in paths {
        let module = path.strip_prefix(&src).unwrap().with_extension("");
        let names: Vec<&str> = module.iter().map(|name| name.to_str().unwrap()).collect();
        if names
            .iter()
            .any(|name| ["proofs", "fuzzing", "sim", "tests"].contains(name))
        {
            continue;
        }
        let whole = fs::read_to_string(&path).unwrap();
        let text = whole.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned();
        files.push(SourceFile {
            layer: names[0].to_owned(),
            path,
            text,
        });
    }
    assert!(files.len() > LAYERS.len());
    files
}

/// The top-level modules that the text names by `crate::`, alone or in a group.
fn modules_named(text: &str) -> Vec<&str> {
    let first_word = |path| {
        str::split(path, |c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .unwrap()
    };
    let mut named = Vec::new();
    for rest in text.split("crate::").skip(1) {
        match rest.strip_prefix('{') {
            Some(group) => {
                let paths = group.split('}').next().unwrap().split(',');
                named.extend(
                    paths
                        .map(|path| first_word(path.trim()))
                        .filter(|name| !name.is_empty()),
                );
            }
            None => named.push(first_word(rest)),
        }
    }
    named
}

#[test]
fn each_layer_names_only_those_below_it() {
    for file in product() {
        if ABOVE_THE_LAYERS.contains(&file.layer.as_str()) {
            continue;
        }
        let path = file.path.display();
        let Some(height) = LAYERS.iter().position(|layer| *layer == file.layer) else {
            panic!("{path} is in no known layer");
        };
        for named in modules_named(&file.text) {
            assert!(
                LAYERS[..=height].contains(&named),
                "{path} names crate::{named}, which is above it"
            );
        }
    }
}

#[test]
fn no_result_is_assigned_to_nothing_and_no_match_is_on_nothing() {
    for file in product() {
        for (number, line) in (1..).zip(file.text.lines()) {
            let is_plain = !line.contains(" _ = ") && !line.contains("match () {");
            assert!(is_plain, "{}:{number}: {}", file.path.display(), line.trim());
        }
    }
}
