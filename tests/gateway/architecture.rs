//! The code and the docs agree.

use std::fs;
use std::path::{Path, PathBuf};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A Rust file, or all of those below a folder.
fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap_or_default(),
    }
}

#[test]
fn a_module_uses_only_those_after_it_in_the_table() {
    let page = fs::read_to_string(in_project("docs/architecture.md")).unwrap();
    let cells = page.lines().filter(|line| line.starts_with('|')).filter_map(|row| row.split('|').nth(2));
    let order: Vec<&str> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    let library = source(&in_project("src/lib"));
    for module in library
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
    {
        let place = order
            .iter()
            .position(|listed| *listed == module)
            .unwrap_or_else(|| panic!("{module} is not in the table"));
        let code = source(&in_project(&format!("src/{module}")));
        for used in
            code.split("crate::").skip(1).filter_map(|path| path.split(|c: char| !c.is_alphanumeric()).next())
        {
            assert!(!order[..place].contains(&used), "{module} uses {used}");
        }
    }
}

/// The files of a module that one of its files imports from, directly or by a name that `mod.rs` exports.
fn imports(module: &str, file: &str) -> Vec<String> {
    let text = |path: String| fs::read_to_string(in_project(&format!("src/{module}/{path}.rs")));
    let read = |file: &str| text(file.into()).or_else(|_| text(format!("{file}/mod")));
    let words = |text: &str| -> Vec<String> {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| !word.is_empty())
            .map(Into::into)
            .collect()
    };
    let exports: Vec<_> =
        read("mod").unwrap().lines().filter_map(|line| line.strip_prefix("pub use ")).map(words).collect();
    let code = read(file).unwrap();
    let paths = code.split("#[cfg(test)]").next().unwrap().split("super::").skip(1);
    paths
        .flat_map(|path| match path.strip_prefix('{') {
            Some(list) => words(list.split('}').next().unwrap()),
            None => words(path).into_iter().take(1).collect(),
        })
        .map(|name| {
            exports.iter().find(|export| export.contains(&name)).map_or(name, |export| export[0].clone())
        })
        .filter(|name| read(name).is_ok())
        .collect()
}

#[test]
fn the_protocol_modules_have_no_import_circles() {
    for module in ["group", "xcap", "mikey", "mcptt", "hiding"] {
        let names =
            fs::read_dir(in_project(&format!("src/{module}"))).unwrap().map(|entry| entry.unwrap().path());
        let mut left: Vec<String> = names
            .filter(|path| path.is_dir() || path.extension().is_some_and(|ending| ending == "rs"))
            .map(|path| path.file_stem().unwrap().to_str().unwrap().into())
            .collect();
        while let Some(leaf) =
            left.iter().position(|file| imports(module, file).iter().all(|used| !left.contains(used)))
        {
            left.remove(leaf);
        }
        assert!(left.is_empty(), "there is a circle among {left:?} of {module}");
    }
}

#[test]
fn every_limit_is_documented() {
    let page = fs::read_to_string(in_project("docs/limits.md")).unwrap();
    let code = source(&in_project("src/config/limits"));
    let keys: Vec<&str> =
        code.lines().filter_map(|line| line.trim().strip_prefix("(\"")?.split('"').next()).collect();
    assert!(keys.len() > 30);
    for key in keys {
        assert!(page.contains(&format!("`{key}`")), "{key} is missing");
    }
}
