//! `demo`: two peered providers on loopback, run from ordinary configuration files.

mod provider;
mod tour;

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::init::{self, Party};
use super::output::say;
use super::serve::Process;
use crate::accept;
use crate::journal::Format;
use provider::Provider;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the providers' files go. If it has them already, they are used again
    #[arg(long, default_value = "demo")]
    dir: PathBuf,
    /// For a new folder: the first of the four consecutive ports that the providers listen on
    #[arg(long, default_value_t = 8443, value_parser = clap::value_parser!(u16).range(1..65_500))]
    port: u16,
}

pub async fn run(Arguments { dir, port }: &Arguments) -> Result<()> {
    let dir = std::path::absolute(dir)?;
    let (north_dir, south_dir) = (dir.join("north"), dir.join("south"));
    if north_dir.join("gateway.toml").exists() {
        say!("Using the providers in {} again, on the ports in their files.", dir.display());
    } else {
        let (north, south) = (Party::new("north", *port)?, Party::new("south", port + 1)?);
        for port in [north.port, south.port, north.admin_port, south.admin_port] {
            accept::bind(([127, 0, 0, 1], port).into(), &[]).context(
                "the demo needs a port that is busy; stop what uses it, or choose others with --port",
            )?;
        }
        init::write(&south_dir, &south, &north)?;
        init::write(&north_dir, &north, &south)?;
        say!("Made certificates and configuration for two providers in {}.", dir.display());
    }

    let process = Process::prepare()?;
    let (north, south) = (Provider::start(&north_dir).await?, Provider::start(&south_dir).await?);
    if let Err(error) = tour::show(&north, &south).await {
        // The files are there to be edited, and an edit may well break the tour.
        say!(
            "\nThe tour stopped: {error:#}\nUndo your edits of routes/ or gateway.toml, or to start afresh, delete {}.",
            dir.display()
        );
    }
    tour::suggest(&north, &south)?;
    super::start_logging(Format::Text, tracing::Level::INFO);
    process.serve(vec![north.server, south.server]).await;
    Ok(())
}
