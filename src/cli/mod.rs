//! The command line.

mod backup;
mod binding;
mod check;
mod demo;
mod explain;
mod group;
mod init;
mod keys;
mod kms;
mod manual;
mod output;
mod peer;
mod probe;
mod regroup;
mod serve;
mod token;
mod transfer;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use futures_util::future::OptionFuture;
use tokio_util::task::TaskTracker;

use crate::config::{self, Problem, Problems, Snapshot, Sources};
use crate::gms::Gms;
use crate::gms::operator::Operator;
use crate::group::{GroupId, WrittenId};
use crate::journal::{self, Format};
use crate::store::{Access, Store, StoreSettings};

/// Federates 3GPP MCPTT groups between providers: an XCAP gateway and group management server.
#[derive(Parser)]
#[command(name = "xcap-gateway", version, after_help = "To see it work, run: xcap-gateway demo")]
struct Cli {
    /// The configuration file
    #[arg(
        long,
        short,
        global = true,
        default_value = "gateway.toml",
        env = "XCAP_GATEWAY_CONFIG",
        value_name = "FILE"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    ///
    /// Edits of the configuration take effect within a second. SIGHUP reloads at once, and SIGTERM
    /// lets requests in progress finish before it stops.
    #[command(after_help = "Example: xcap-gateway serve --config /etc/xcap-gateway/gateway.toml")]
    Serve,
    /// Load everything as serve would, and report every mistake with its file and line
    ///
    /// Exits with 1 if there is a mistake. Warnings do not change the exit status.
    #[command(after_help = "Example: xcap-gateway check")]
    Check,
    /// Say where a group ID goes, and which pattern in which file decided
    ///
    /// Exits with 1 if it goes nowhere.
    #[command(after_help = "Example: xcap-gateway route sip:ems@south.example")]
    Route {
        /// For example sip:ems@south.example
        #[arg(value_name = "GROUP-ID")]
        id: String,
    },
    /// Link two providers, with one file each way
    #[command(subcommand)]
    Peer(peer::Command),
    /// Test every link, or that to one partner, step by step, and say what to fix
    ///
    /// Exits with 1 if a step fails, or if a partner could not call us back.
    #[command(after_help = "Example: xcap-gateway probe south")]
    Probe(probe::Arguments),
    /// Write a working configuration, with development certificates and keys
    #[command(after_help = "Example: xcap-gateway init police --domain police.example")]
    Init(init::Arguments),
    /// Print a bearer token signed with the development key that init made, or explain any token
    #[command(after_help = "Example: xcap-gateway token sip:ana@north.example")]
    Token(token::Arguments),
    /// Print the public key that a fronted GMS, or a partner, needs to verify our tokens
    ///
    /// It is the public half of the key with which we sign a token for each sender, when that GMS takes nothing else.
    #[command(after_help = "Example: xcap-gateway upstream-key > gateway.pem")]
    UpstreamKey {
        /// Print a JSON Web Key Set instead of PEM
        #[arg(long)]
        jwks: bool,
        /// Print the key of this partner's file instead
        #[arg(long, value_name = "NAME")]
        partner: Option<String>,
    },
    /// Run two peered providers on loopback, and show them sharing groups
    #[command(after_help = "Example: xcap-gateway demo")]
    Demo(demo::Arguments),
    /// Make, change and look at groups, undo a change, and import and export them
    #[command(subcommand)]
    Group(group::Command),
    /// Form, list and dissolve temporary groups, and clear what a vanished partner left behind
    #[command(subcommand)]
    Regroup(regroup::Command),
    /// List which users are authorised, at which clients
    #[command(subcommand)]
    Binding(binding::Command),
    /// List and replace the keys of groups. No key is ever printed
    #[command(subcommand)]
    Keys(keys::Command),
    /// Issue keys from the development key management server that init made
    #[command(subcommand)]
    Kms(kms::Command),
    /// Copy the whole store, as of one moment, into a new SQLite file
    #[command(after_help = "Example: xcap-gateway backup monday.db")]
    Backup {
        /// The file to create
        file: PathBuf,
    },
    /// Copy a backup, or any SQLite store, into the configured store, which must be empty
    ///
    /// This also moves a store from SQLite to PostgreSQL, with its ETags, temporary groups and owed removals.
    #[command(after_help = "Example: xcap-gateway restore monday.db")]
    Restore {
        /// The SQLite file to read
        file: PathBuf,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example: xcap-gateway completions bash > /etc/bash_completion.d/xcap-gateway")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(after_help = "Example: xcap-gateway man --dir /usr/local/share/man/man1")]
    Man {
        /// Write a page for every command into this folder instead
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

/// Runs the command in the process's arguments. It is not part of the library's interface.
#[must_use]
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = runtime().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        // A name lookup that hangs must not keep the process alive.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        result
    });
    journal::flush();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{}{error:#}", if error.is::<Problems>() { "" } else { "error: " });
            ExitCode::FAILURE
        }
    }
}

async fn run(Cli { config, command }: Cli) -> Result<()> {
    match command {
        Command::Serve => serve::run(&config).await,
        Command::Check => check::check(&config).await,
        Command::Route { id } => check::route(&config, &id),
        Command::Peer(command) => peer::run(&config, command).await,
        Command::Probe(arguments) => probe::run(&config, &arguments).await,
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::Man { dir } => manual::man(Cli::command(), dir.as_deref()),
        Command::Init(arguments) => init::run(&arguments),
        Command::Token(arguments) => token::run(&config, &arguments).await,
        Command::UpstreamKey { jwks, partner } => token::upstream_key(&config, partner.as_deref(), jwks),
        Command::Demo(arguments) => demo::run(&arguments).await,
        Command::Group(command) => group::run(&config, command).await,
        Command::Regroup(command) => regroup::run(&config, command).await,
        Command::Binding(command) => binding::run(&config, command).await,
        Command::Keys(command) => keys::run(&config, command).await,
        Command::Kms(command) => kms::run(&config, command),
        Command::Backup { file } => backup::backup(&config, &file).await,
        Command::Restore { file } => backup::restore(&config, &file).await,
    }
}

/// A thread for each core that the process may use. With one, there is no work to steal.
fn runtime() -> io::Result<tokio::runtime::Runtime> {
    let is_single_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder = if is_single_core {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    builder.enable_all().build()
}

fn load(path: &Path) -> Result<(Snapshot, Sources)> {
    anyhow::ensure!(
        !path.is_dir(),
        "{0} is a folder; --config takes a file, such as {0}/gateway.toml",
        path.display()
    );
    if !path.exists() {
        anyhow::bail!(
            "{} does not exist; name the file with --config or XCAP_GATEWAY_CONFIG, or make one with `xcap-gateway init DIR`",
            path.display()
        );
    }
    let loaded = config::load(path, None);
    Ok((loaded.snapshot?, loaded.sources))
}

/// Loads a configuration that must be fit to serve from.
fn load_for_serving(path: &Path) -> Result<(Snapshot, Sources)> {
    let (snapshot, sources) = load(path)?;
    if snapshot.startup.listeners.is_empty() {
        let message = "there is no [[listen]] table, so nothing would be served".into();
        return Err(
            Problems(vec![Problem { file: path.into(), line: Some(1), is_warning: false, message }]).into()
        );
    }
    Ok((snapshot, sources))
}

/// Opens the store for a command, beside the server if one is running.
async fn open_store(path: &Path) -> Result<(Snapshot, Store)> {
    let (snapshot, store) = open_any_store(path).await?;
    Ok((snapshot, store.with_context(|| format!("{} has no [store]", path.display()))?))
}

async fn open_any_store(path: &Path) -> Result<(Snapshot, Option<Store>)> {
    let (snapshot, _) = load(path)?;
    // So that a migration is told of.
    start_logging(Format::Text, tracing::Level::WARN);
    // A server does not wait for a command's cache to catch up with it, so a command has none.
    let settings =
        snapshot.startup.store.clone().map(|settings| StoreSettings { cache_bytes: 1, ..settings });
    let store =
        OptionFuture::from(settings.as_ref().map(|settings| Store::open(settings, Access::Command))).await;
    Ok((snapshot, store.transpose()?))
}

/// Our groups for a command, wherever they are.
async fn operator(path: &Path) -> Result<Operator> {
    let (snapshot, store) = open_any_store(path).await?;
    anyhow::ensure!(
        store.is_some() || snapshot.fronted.is_some(),
        "{} has no [store], and no [upstream]",
        path.display()
    );
    Ok(Operator { gms: Gms::new(store, TaskTracker::new()), snapshot: snapshot.into(), acts_as: None })
}

/// Sends logs to standard error.
fn start_logging(format: Format, level: tracing::Level) {
    use tracing_subscriber::prelude::*;
    // Other crates stay quiet, as at their debug level some print whole messages, tokens included.
    let filter = tracing_subscriber::filter::Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(|| journal::MainLog)
        .with_target(false)
        .log_internal_errors(false);
    let layer = match format {
        Format::Text => layer.with_ansi(io::stderr().is_terminal()).boxed(),
        Format::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(filter).with(layer).init();
}

/// Reads a group ID as it is typed, or as it stands escaped in a URL.
fn written_id(text: &str) -> Result<WrittenId, String> {
    let unescaped = || crate::xcap::uri::decode(text).ok()?.parse().ok();
    text.parse()
        .or_else(|error| unescaped().ok_or(error))
        .map_err(|cause| format!("{text:?} is not a group ID: {cause}"))
}

fn group_id(text: &str) -> Result<GroupId> {
    Ok(written_id(text).map_err(anyhow::Error::msg)?.id)
}
