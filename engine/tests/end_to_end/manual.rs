//! Proves that the tests which the documentation cites exist, and that its links lead to real files
//! and headings.

use std::path::{Path, PathBuf};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found =
        paths.flat_map(|path| if path.is_dir() { files(&path, extension) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|given| given == extension)).collect()
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

#[test]
fn every_test_that_proves_a_requirement_exists() {
    let sources =
        ["engine", "protocol"].iter().flat_map(|folder| files(&Path::new(ROOT).join(folder), "rs"));
    let (code, page) = (sources.map(read).collect::<String>(), read("docs/standards.md"));
    let names: Vec<_> =
        page.split('`').skip(1).step_by(2).filter(|name| name.matches('_').count() > 2).collect();
    assert!(names.len() > 30);
    names.iter().for_each(|name| assert!(code.contains(&format!("fn {name}(")), "{name}"));
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let slug = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "")
            .replace(' ', "-")
    };
    for page in files(&Path::new(ROOT).join("docs"), "md")
        .into_iter()
        .chain([Path::new(ROOT).join("README.md")])
    {
        for link in read(&page)
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{link} in {page:?}");
            assert!(
                heading.is_empty()
                    || read(target)
                        .lines()
                        .any(|line| line.starts_with('#') && slug(line) == heading),
                "{link} in {page:?}"
            );
        }
    }
}
