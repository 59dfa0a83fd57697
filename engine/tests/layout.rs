//! The rules of layout that Cargo does not enforce by itself.
//!
//! Cargo keeps crates from depending on each other in a circle. These tests do the same for the
//! modules within each crate, and keep I/O and clocks out of what the notifier depends on.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Libraries that only compute. `jiff` can also read the clock, which `clippy.toml` forbids.
const PURE_LIBRARIES: &str = "anyhow arc-swap bitflags bytes chardetng encoding_rs flate2 foldhash \
    geo hashbrown hex ipnet itoa jiff md-5 memchr postcard prefetch-index rayon roxmltree rstar \
    serde sha2 simd-json simdutf8 siphasher slab smallvec strum subtle thiserror utoipa wide";

/// From a crate's root.
type ModulePath = Vec<String>;

/// The code of each module of one crate.
type Modules = BTreeMap<ModulePath, String>;

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn members() -> Vec<String> {
    let manifest = read("Cargo.toml");
    let list = manifest.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    list.split('"').skip(1).step_by(2).map(String::from).collect()
}

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

fn modules_of(member: &str) -> Modules {
    let folder = Path::new(ROOT).join(member).join("src");
    let has_library = folder.join("lib.rs").exists();
    let module = |file: PathBuf| {
        let name = file.strip_prefix(&folder).unwrap().with_extension("");
        let parts = name.iter().map(|part| part.to_str().unwrap().to_owned());
        let is_root = |part: &str| part == "lib" || (part == "main" && !has_library);
        (parts.filter(|part| part != "mod" && !is_root(part)).collect(), code_of(&read(file)))
    };
    source_files(&folder).into_iter().map(module).collect()
}

/// `a::{b, c::{d, e}}` gives three paths.
fn flatten(tree: &str) -> Vec<String> {
    let Some((prefix, rest)) = tree.split_once('{') else { return vec![tree.trim().to_owned()] };
    let mut depth = 0;
    let branches = rest[..rest.rfind('}').unwrap()].split(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth == 0
    });
    let branches = branches.map(str::trim).filter(|branch| !branch.is_empty());
    branches.flat_map(|branch| flatten(&format!("{}{branch}", prefix.trim()))).collect()
}

/// Without its comments and its tests.
fn code_of(text: &str) -> String {
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.map(|line| format!("\n{}", line.split("//").next().unwrap().trim_start())).collect()
}

fn imports_in(code: &str) -> Vec<String> {
    let starts = ["\nuse ", "\npub use ", "\npub(crate) use ", "\npub(super) use "];
    let statements = starts.into_iter().flat_map(|start| code.split(start).skip(1));
    statements.flat_map(|rest| flatten(rest.split(';').next().unwrap())).collect()
}

/// What a module imports, and the paths that it spells out.
fn paths_in(code: &str) -> Vec<String> {
    let words = code.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
    let inline = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
    inline.map(String::from).chain(imports_in(code)).collect()
}

/// The module that defines what `path` names in `from`, with re-exports followed.
fn resolve(modules: &Modules, from: &ModulePath, path: &str) -> ModulePath {
    let mut module = from.clone();
    for segment in path.split("::") {
        match segment {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if modules.contains_key(&[&module[..], &[segment.to_owned()]].concat()) => {
                module.push(segment.to_owned())
            }
            _ if module == *from || segment.is_empty() => break,
            _ => {
                let imports = imports_in(&modules[&module]);
                let source = imports.iter().find(|path| path.ends_with(&format!("::{segment}")));
                return source.map_or(module.clone(), |path| resolve(modules, &module, path));
            }
        }
    }
    module
}

/// The modules that lie on a circle among siblings. A folder counts as one.
fn circles(modules: &Modules) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for (from, text) in modules {
        for to in paths_in(text).iter().map(|path| resolve(modules, from, path)) {
            if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                edges.insert((from[..=fork].join("::"), to[..=fork].join("::")));
            }
        }
    }
    // What nothing leads to, or what leads nowhere, is on no circle.
    loop {
        let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
        if edges.len() == before {
            return edges.into_iter().map(|(from, to)| format!("{from} -> {to}")).collect();
        }
    }
}

#[test]
fn no_modules_of_a_crate_import_each_other_in_a_circle() {
    let in_member = |member: String| {
        circles(&modules_of(&member)).into_iter().map(move |edge| format!("{member}: {edge}\n"))
    };
    let found: String = members().into_iter().flat_map(in_member).collect();
    assert!(found.is_empty(), "\n{found}");
}

#[test]
fn a_circle_is_found_through_a_folder_and_a_re_export_but_not_between_parent_and_child() {
    let mut modules = Modules::from(
        [
            ("", "\npub use a::A;\nuse b::B;\nstruct Root;"),
            ("a", "\nuse crate::{Root, b::{self, B}};"),
            ("b", "\npub use c::C;"),
            ("b c", "\nuse super::B;"),
        ]
        .map(|(path, text)| (path.split_whitespace().map(String::from).collect(), text.into())),
    );
    assert!(circles(&modules).is_empty());
    modules.insert(vec!["b".into(), "c".into()], "fn f(a: crate::A) {}".into());
    assert_eq!(circles(&modules), ["a -> b", "b -> a"]);
}

#[test]
fn the_notifier_depends_on_nothing_that_does_io() {
    let (mut waiting, mut libraries) = (vec!["notifier".to_owned()], BTreeSet::new());
    while let Some(name) = waiting.pop() {
        assert_ne!(name, "clock");
        let member = members().into_iter().find(|path| path.rsplit('/').next() == Some(&name));
        let manifest = read(format!("{}/Cargo.toml", member.unwrap()));
        let table = manifest.split_once("\n[dependencies]").unwrap().1.split("\n[").next().unwrap();
        let entries = table.lines().filter(|line| line.contains(" = ") && !line.starts_with('#'));
        for dependency in entries.map(|line| line.split(['.', ' ']).next().unwrap().to_owned()) {
            match dependency.strip_prefix("capcast-") {
                Some(ours) => waiting.push(ours.to_owned()),
                None => drop(libraries.insert(dependency)),
            }
        }
    }
    assert!(libraries.contains("rstar"));
    libraries.retain(|name| !PURE_LIBRARIES.split_whitespace().any(|pure| pure == name));
    assert!(libraries.is_empty(), "check that these only compute: {libraries:?}");
}
