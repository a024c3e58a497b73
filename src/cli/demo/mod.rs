//! `demo`: two peered providers on loopback, run from ordinary configuration files. North keeps its
//! groups in its store, and south in a GMS that it fronts.

mod gms;
mod phone;
mod provider;
mod tour;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::init::{self, Party};
use super::output::say;
use super::serve::Process;
use crate::journal::Format;
use crate::net::accept;
use provider::Provider;

/// How far above a provider's first port it listens for SIP.
const SIP_PORT: u16 = 4;
/// How far above the first port the fronted GMS listens.
const GMS_PORT: u16 = 6;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the providers' files go. If it has them already, they are used again
    #[arg(long, default_value = "demo")]
    dir: PathBuf,
    /// For a new folder: the first of the seven consecutive ports that the providers listen on
    #[arg(long, default_value_t = 8443, value_parser = clap::value_parser!(u16).range(1..65_500))]
    port: u16,
}

pub async fn run(Arguments { dir, port }: &Arguments) -> Result<()> {
    let dir = std::path::absolute(dir)?;
    let (north_dir, south_dir) = (dir.join("north"), dir.join("south"));
    let gms_dir = dir.join(gms::FOLDER);
    if north_dir.join("gateway.toml").exists() {
        say!("Using the providers in {} again, on the ports in their files.", dir.display());
    } else {
        let (north, south) = (Party::new("north", None, *port)?, Party::new("south", None, port + 1)?);
        for port in [
            north.port,
            south.port,
            north.admin_port,
            south.admin_port,
            north.port + SIP_PORT,
            south.port + SIP_PORT,
            port + GMS_PORT,
        ] {
            accept::bind(([127, 0, 0, 1], port).into(), &[]).context(
                "the demo needs a port that is busy; stop what uses it, or choose others with --port",
            )?;
        }
        for (dir, us, partner) in [(&south_dir, &south, &north), (&north_dir, &north, &south)] {
            init::write(dir, us, partner)?;
            turn_on_keys(dir, us, partner)?;
        }
        append(&south_dir.join("gateway.toml"), &gms::write(&gms_dir, &south, port + GMS_PORT)?)?;
        say!("Made certificates and configuration for two providers in {}.", dir.display());
    }

    let process = Process::prepare()?;
    let north = Provider::start(&north_dir).await?;
    let mut servers = Vec::new();
    // A folder of an earlier release has none.
    if gms_dir.exists() {
        servers.push(provider::serve(&gms_dir.join("gateway.toml"), None).await?);
    }
    let south = Provider::start(&south_dir).await?;
    if let Err(error) = tour::show(&north, &south).await {
        // The files are there to be edited, and an edit may well break the tour.
        say!(
            "\nThe tour stopped: {error:#}\nUndo your edits of routes/ or gateway.toml, or to start afresh, delete {}.",
            dir.display()
        );
    }
    tour::suggest(&north, &south)?;
    super::start_logging(Format::Text, tracing::Level::INFO);
    servers.extend([north.server, south.server]);
    process.serve(servers).await;
    Ok(())
}

/// Adds what the templates have only as comments.
fn turn_on_keys(dir: &Path, us: &Party, partner: &Party) -> Result<()> {
    let (port, domain) = (us.port + SIP_PORT, &us.domain);
    let main = format!(
        "\n[sip]\nlisten = [\"udp:127.0.0.1:{port}\", \"tls:127.0.0.1:{port}\"]\nproxy_psi = \"sip:gms-proxy@{domain}\"\nnotify_interval = \"100ms\"\n\
         \n[keys]\nkms = \"kms\"\nseal_key = \"certs/seal.key\"\n"
    );
    let route = format!(
        "\nsip = \"sip:127.0.0.1:{};transport=tls\"\nkms_uri = \"kms.{}\"\n",
        partner.port + SIP_PORT,
        partner.domain
    );
    append(&dir.join("gateway.toml"), &main)?;
    append(&dir.join(format!("routes/{}.toml", partner.name)), &route)
}

fn append(file: &Path, text: &str) -> Result<()> {
    Ok(std::fs::File::options().append(true).open(file)?.write_all(text.as_bytes())?)
}
