//! `peer add`: from a partner's card to its route file. Nothing on a card is believed that is somebody else's.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::{Table, Value};

use super::card::{self, Card, Certificates};
use crate::cli::output::{Printable, confirm, say};
use crate::config::{self, Snapshot};
use crate::group::Pattern;
use crate::routing::{Owner, Partner};
use crate::tls::{self, Authority};
use crate::xcap::XcapRoot;

#[derive(clap::Args)]
pub struct Arguments {
    /// What the partner's `peer card` has printed
    file: PathBuf,
    /// Its users who may pull our groups into a temporary group. Repeat it for more [default: nobody]
    #[arg(long, value_name = "PATTERN")]
    may_regroup: Vec<Pattern>,
    /// Never show it our member lists
    #[arg(long)]
    untrusted: bool,
    /// Our name for it, and that of its route file [default: the card's]
    #[arg(long)]
    name: Option<String>,
    /// Take a new card of a partner that we have. Our own settings for it stay
    #[arg(long)]
    replace: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

pub fn run(config: &Path, snapshot: &Snapshot, arguments: &Arguments) -> Result<()> {
    let file = arguments.file.display();
    let bytes = fs::read(&arguments.file).with_context(|| format!("cannot read {file}"))?;
    let card =
        Card::read(&bytes).with_context(|| format!("{file} is not a card as `peer card` prints it"))?;
    let authorities =
        card::certificates_in(card.ca.as_bytes()).with_context(|| format!("the ca in {file}"))?;
    let name = arguments.name.as_ref().unwrap_or(&card.name);
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure!(
        is_plain && name.len() <= 100,
        "{name:?} cannot name a file; choose a name of letters, digits and '-' with --name"
    );
    vet(&card, name, snapshot, arguments)
        .with_context(|| format!("{file} is refused, and nothing was changed"))?;

    let known = snapshot.partners.get(name.as_str()).filter(|partner| !is_example(partner));
    ensure!(
        known.is_none() || arguments.replace,
        "we have a partner {name} already; add --replace if this is its new card, or else give another --name"
    );
    let route_file = match snapshot.partners.get(name.as_str()) {
        Some(partner) => partner.file.to_path_buf(),
        None => snapshot.provider.routes.join(format!("{name}.toml")),
    };
    let earlier = known.map(|_| {
        anyhow::Ok(crate::text::decode(&fs::read(&route_file)?).map_err(|cause| anyhow!(cause))?.parse()?)
    });
    let mut route = route(earlier.transpose()?.unwrap_or_default(), &card, snapshot, arguments)?;
    describe(name, &route, &card, &authorities)?;
    confirm(
        arguments.yes,
        "Is the fingerprint the one that the partner reads out, and is the rest as you have agreed?",
    )?;

    let ca_file = ca_file(config, name, &authorities);
    let is_beside = fs::canonicalize(snapshot.provider.routes.join("..")).ok()
        == fs::canonicalize(config.with_file_name(".")).ok();
    let from_route = if is_beside {
        Path::new("../certs").join(ca_file.file_name().unwrap_or_default())
    } else {
        std::path::absolute(&ca_file)?
    };
    route.insert("ca".into(), from_route.to_string_lossy().as_ref().into());
    install(config, &[(&ca_file, card::pem(&authorities)), (&route_file, route.to_string())])?;
    say!(
        "Wrote {} and {}. Once {name} has added our card too, run `xcap-gateway probe {name}`.",
        route_file.display(),
        ca_file.display()
    );
    Ok(())
}

fn is_example(partner: &Partner) -> bool {
    partner.link.settings().authority.as_ref().is_some_and(Authority::is_placeholder)
}

fn vet(card: &Card, name: &str, snapshot: &Snapshot, arguments: &Arguments) -> Result<()> {
    ensure!(card.psi != snapshot.provider.psi, "it claims our own psi, {}; is it our own card?", card.psi);
    let root: XcapRoot = card.xcap_root.parse().map_err(|cause| anyhow!("its xcap_root: {cause}"))?;
    ensure!(
        root.is_https() || root.is_on_loopback(),
        "its xcap_root is plain HTTP, over which anybody could pose as the partner"
    );

    let ours = card::our_users(snapshot).into_iter().chain(snapshot.policy.admins.patterns().cloned());
    let servers = snapshot.calls.iter().map(|calls| &calls.psi).chain([&snapshot.provider.psi]);
    let mut users: Vec<_> =
        ours.chain(servers.map(Into::into)).map(|pattern| (pattern, "our own".to_owned())).collect();
    for other in snapshot.partners.values().filter(|other| *other.name != *name) {
        let theirs = other
            .asserts
            .patterns()
            .cloned()
            .chain(other.calls_psi.iter().chain([&other.psi]).map(Into::into));
        users.extend(theirs.map(|pattern| (pattern, format!("partner {}'s", other.name))));
    }
    let claims = card.asserts.iter().cloned().chain(card.calls_psi.iter().chain([&card.psi]).map(Into::into));
    for claim in claims.chain(card.call_servers.iter().flatten().cloned()) {
        if let Some((pattern, whose)) = users.iter().find(|(pattern, _)| pattern.overlaps(&claim)) {
            bail!("it claims to speak for {claim}, and {pattern} are {whose} users");
        }
    }
    // A default route is meant to give way to a new partner.
    let is_anothers = |owner: &Owner| !matches!(owner, Owner::Partner(partner) if *partner.name == *name);
    for (pattern, route) in snapshot
        .routes
        .iter()
        .filter(|(pattern, route)| *pattern != Pattern::Any && is_anothers(&route.owner))
    {
        if let Some(claim) = card.groups.iter().find(|claim| claim.overlaps(pattern)) {
            bail!(
                "it claims the groups {claim}, and {pattern} belong to {}, at {}:{}",
                route.owner,
                route.file.display(),
                route.line
            );
        }
    }
    if let Some(peer) = snapshot
        .trust
        .peers
        .iter()
        .find(|peer| *peer.name != *name && peer.cert_name.eq_ignore_ascii_case(&card.cert_name))
    {
        bail!("its cert_name is that of {}", peer.name);
    }
    ensure!(
        !card.name.eq_ignore_ascii_case(&snapshot.provider.name),
        "it has our provider.name, so each request would look like a loop; one of the two must change it"
    );
    if let Some(stray) =
        arguments.may_regroup.iter().find(|pattern| !card.asserts.iter().any(|user| user.overlaps(pattern)))
    {
        bail!("--may-regroup {stray} names none of its users, who are {}", listed(&card.asserts));
    }
    Ok(())
}

fn listed(patterns: &[Pattern]) -> String {
    patterns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

/// The facts of the card that have an effect here, and our own decisions, over an `earlier` route.
fn route(mut earlier: Table, card: &Card, snapshot: &Snapshot, arguments: &Arguments) -> Result<Table> {
    let mut facts = Table::try_from(card)?;
    facts.retain(|key, _| match key {
        "xcap_root" | "psi" | "groups" | "asserts" | "cert_name" => true,
        "sip" => snapshot.sip.is_some(),
        "calls_psi" | "call_servers" => snapshot.calls.is_some(),
        "kms_uri" | "gms_uri" => snapshot.keys.is_some(),
        _ => false,
    });
    earlier.extend(facts);
    if arguments.untrusted {
        earlier.insert("mutual_aid".into(), "untrusted".into());
    }
    if !arguments.may_regroup.is_empty() {
        earlier.insert("may_regroup".into(), Value::try_from(&arguments.may_regroup)?);
    }
    Ok(earlier)
}

fn describe(name: &str, route: &Table, card: &Card, authorities: &Certificates) -> Result<()> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let fact = |key| {
        route.get(key).map(|value| {
            value
                .as_array()
                .map_or_else(|| text(value), |all| all.iter().map(text).collect::<Vec<_>>().join(", "))
        })
    };
    let wish = card
        .may_regroup
        .first()
        .map(|_| format!("; it asks for {}, which --may-regroup can grant", listed(&card.may_regroup)));
    let sees_members = fact("mutual_aid").is_none_or(|terms| terms != "untrusted");
    say!("Partner {name}");
    for (label, value) in [
        ("is reached at", fact("xcap_root")),
        ("and for SIP at", fact("sip")),
        ("owns the groups", fact("groups")),
        ("may speak for", fact("asserts")),
        ("has the GMS", fact("psi")),
        ("looks calls up as", fact("calls_psi")),
        ("has the call servers", fact("call_servers")),
        ("has the KMS", fact("kms_uri")),
        ("is known there as", fact("gms_uri")),
        ("may regroup ours", fact("may_regroup").or(Some(format!("nobody{}", wish.unwrap_or_default())))),
        (
            "sees member lists",
            Some(
                if sees_members {
                    "where a group's rules allow it; --untrusted forbids that"
                } else {
                    "never"
                }
                .into(),
            ),
        ),
        ("has a certificate for", fact("cert_name")),
    ] {
        if let Some(value) = value {
            say!("  {label:<22}{}", Printable(&value));
        }
    }
    for certificate in authorities {
        say!(
            "  {:<22}{}\n  with the SHA-256 fingerprint\n    {}",
            "from the CA",
            Printable(&tls::issuer(certificate)),
            card::fingerprint(certificate)
        );
    }
    Ok(())
}

/// A file that something else may rely on is never overwritten.
fn ca_file(config: &Path, name: &str, authorities: &Certificates) -> PathBuf {
    let is_free = |path: &PathBuf| match fs::read(path) {
        Ok(bytes) => card::certificates_in(&bytes)
            .is_ok_and(|found| found == *authorities || Authority::new(found).is_placeholder()),
        Err(_) => true,
    };
    let path = |suffix: String| config.with_file_name(format!("certs/{name}-ca{suffix}.crt"));
    (1..=u32::MAX)
        .map(|number| path(if number == 1 { String::new() } else { format!("-{number}") }))
        .find(is_free)
        .unwrap_or_default()
}

/// Writes the files in order, and puts back what was there unless the configuration then loads.
fn install(config: &Path, files: &[(&PathBuf, String)]) -> Result<()> {
    let before: Vec<_> = files.iter().map(|(path, _)| (path, fs::read(path).ok())).collect();
    let outcome = files
        .iter()
        .try_for_each(|(path, text)| replace(path, text.as_bytes()))
        .and_then(|()| Ok(config::load(config, None).snapshot?));
    match outcome {
        Ok(snapshot) => {
            for warning in snapshot
                .warnings
                .0
                .iter()
                .filter(|warning| files.iter().any(|(path, _)| **path == warning.file))
            {
                eprintln!("{warning}");
            }
            Ok(())
        }
        Err(cause) => {
            for (path, content) in before.into_iter().rev() {
                let _ = content.map_or_else(|| Ok(fs::remove_file(path)?), |content| replace(path, &content));
            }
            bail!("the partner was not added, and nothing was changed: {cause:#}")
        }
    }
}

/// A running gateway sees the old file or the new one, and never half of it.
fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let draft = path.with_file_name(format!(".{}.new", std::process::id()));
    let written = fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(&draft, content))
        .and_then(|()| fs::File::open(&draft)?.sync_all());
    written
        .and_then(|()| fs::rename(&draft, path))
        .with_context(|| format!("cannot write {}", path.display()))
}
