//! The tutorial and the recipes work as they are written.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;

/// Its shell blocks as a script. What a block must print is in the text block after it, where … stands for anything.
fn script(page: &str, expected: &mut Vec<String>) -> String {
    let blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    let mut script = String::new();
    for (language, content) in blocks {
        match language {
            "sh" => script += content,
            "text" => expected.extend(content.split(['\n', '…']).map(|part| part.trim().to_owned())),
            "toml" => assert!(content.parse::<toml::Table>().is_ok(), "{content}"),
            other => panic!("a block of {other:?} would not be run"),
        }
    }
    script
}

#[test]
fn every_command_of_the_tutorial_and_the_recipes_runs_and_prints_what_they_say() {
    let (practice, production) = include_str!("../../docs/tutorial.md").split_once("## 6. ").unwrap();
    let (mut expected, dir) = (Vec::new(), tempfile::tempdir().unwrap());
    let pages =
        [practice, include_str!("../../docs/recipes.md"), production].map(|page| script(page, &mut expected));
    std::fs::write(
        dir.path().join("manual.sh"),
        format!("set -euo pipefail\ntrap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{}", pages.concat()),
    )
    .unwrap();
    std::os::unix::fs::symlink(gateway_binary(), dir.path().join("xcap-gateway")).unwrap();
    let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("timeout");
    shell.args(["300", "bash", "-c", "bash manual.sh < <(yes) 2>&1"]).process_group(0);
    let printed = Ran::of(shell.current_dir(dir.path()).env("PATH", path).env("no_proxy", "*")).ok();
    let mut rest = printed.as_str();
    for text in &expected {
        rest = rest.split_once(text).unwrap_or_else(|| panic!("{text:?} is missing from {rest}")).1;
    }
    assert!(expected.len() > 30);
}
