//! `completions` and `man`, both made from the command definitions.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

pub fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "xcap-gateway", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn man(command: clap::Command, dir: Option<&Path>) -> Result<()> {
    let Some(dir) = dir else { return Ok(clap_mangen::Man::new(command).render(&mut std::io::stdout())?) };
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(command, dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}
