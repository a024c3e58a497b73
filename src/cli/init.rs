//! `init`: a working configuration from the commented templates, with development certificates.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use time::{Duration, OffsetDateTime};

use super::output::{require_absent, say};
use crate::group::Identity;
use crate::keys::DevelopmentKms;
use crate::tls::Authority;

/// The key periods, of a year each, for which the gateway's own keys are written.
const KEY_PERIODS: u64 = 3;
const TAKEN_NAMES: [&str; 6] = ["south-ca", "ca", "idms", "kms", "mcptt", "seal"];

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder to write into. No existing file is ever overwritten
    dir: PathBuf,
    /// The provider's name, which must differ from its partners' [default: from --domain, or else north]
    #[arg(long)]
    name: Option<String>,
    /// The domain of its users and groups [default: NAME.example]
    #[arg(long)]
    domain: Option<String>,
    /// The port to listen on
    #[arg(long, default_value_t = 8443)]
    port: u16,
    /// The port of the admin listener [default: 9090, or with another --port, two above that]
    #[arg(long)]
    admin_port: Option<u16>,
}

/// A provider that the templates are filled in for.
pub struct Party {
    pub name: String,
    pub domain: String,
    pub port: u16,
    pub admin_port: u16,
    authority: CertifiedIssuer<'static, KeyPair>,
    kms: DevelopmentKms,
}

pub fn run(Arguments { dir, name, domain, port, admin_port }: &Arguments) -> Result<()> {
    let name = &name.clone().or(domain.as_deref().map(name_at)).unwrap_or("north".into());
    ensure!(
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') && !name.is_empty(),
        "--name can have only letters, digits and '-'"
    );
    ensure!(!TAKEN_NAMES.contains(&name.as_str()), "--name {name} would clash with a file in certs/");
    let mut us = Party::new(name, domain.as_deref(), *port)?;
    us.admin_port = admin_port.unwrap_or(if *port == 8443 { 9090 } else { us.admin_port });
    let is_domain = format!("sip:gms@{}", us.domain)
        .parse()
        .is_ok_and(|psi: Identity| psi.as_str().ends_with(&us.domain) && !us.domain.contains(':'));
    ensure!(is_domain, "{:?} is not a domain", us.domain);
    let is_south = name == "south" || us.domain == "south.example";
    let partner = if is_south {
        Party::placeholder("north", if *port == 8443 { 8444 } else { 8443 })
    } else {
        Party::placeholder("south", if *port == 8444 { 8443 } else { 8444 })
    }?;
    write(dir, &us, &partner)?;

    let config = dir.join("gateway.toml");
    let config = super::output::shell_word(&config);
    say!("Wrote a configuration for {}, with development certificates, to {}", us.domain, dir.display());
    say!(
        "\n  xcap-gateway serve --config {config}\n  xcap-gateway token --config {config} sip:ana@{}",
        us.domain
    );
    say!("\nroutes/{}.toml is an example partner. Delete it, or let `peer add` replace it.", partner.name);
    Ok(())
}

/// The whole domain, as fire.north.gov and fire.south.gov may be partners.
fn name_at(domain: &str) -> String {
    let stem = domain.strip_suffix(".example").filter(|stem| !TAKEN_NAMES.contains(stem)).unwrap_or(domain);
    stem.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

/// Writes the files of `us`, peered with `partner`. If any of them exists, it writes none.
pub fn write(dir: &Path, us: &Party, partner: &Party) -> Result<()> {
    let server = us.issue(&[&format!("gms.{}", us.domain), "localhost", "127.0.0.1", "::1"])?;
    let mc_server = us.issue(&[&format!("mcptt.{}", us.domain)])?;
    let issuer = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
    let files = [
        (format!("certs/{}.crt", us.name), server.0),
        (format!("certs/{}.key", us.name), server.1),
        (format!("certs/{}-ca.crt", partner.name), partner.authority.pem()),
        ("certs/ca.crt".into(), us.authority.pem()),
        ("certs/ca.key".into(), us.authority.key().serialize_pem()),
        ("certs/mcptt.crt".into(), mc_server.0),
        ("certs/mcptt.key".into(), mc_server.1),
        ("certs/idms.pem".into(), issuer.public_key_pem()),
        ("certs/idms.key".into(), issuer.serialize_pem()),
        (super::kms::KEY_FILE.into(), us.kms.export()),
        ("certs/seal.key".into(), base16ct::lower::encode_string(&*crate::mikey::random::<32>()?) + "\n"),
        ("kms/certificate.xml".into(), us.kms.certificate(false)),
        (
            "kms/keys.xml".into(),
            us.kms.key_sets(&format!("sip:gms@{}", us.domain), us.kms.next_periods(KEY_PERIODS))?,
        ),
        (format!("kms/{}-certificate.xml", partner.name), partner.kms.certificate(true)),
        ("certs/README.md".into(), fill(include_str!("../../certs/README.md"), us, partner)),
        (format!("routes/{}.toml", partner.name), fill(include_str!("../../routes/south.toml"), us, partner)),
        // Last, so that its presence says that the rest is there.
        ("gateway.toml".into(), fill(include_str!("../../gateway.toml"), us, partner)),
    ];
    for (name, _) in files.iter().rev() {
        require_absent(&dir.join(name)).map_err(|taken| anyhow!("{taken}; choose another folder"))?;
    }
    for (name, content) in files {
        create(&dir.join(name), &content)?;
    }
    Ok(())
}

/// Writes a new file, which only its owner may read if it is a key.
pub fn create(path: &Path, content: &str) -> Result<()> {
    let is_secret =
        path.extension().is_some_and(|extension| extension == "key") || path.ends_with("keys.xml");
    let mode = if is_secret { 0o600 } else { 0o644 };
    let created = fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| OpenOptions::new().write(true).create_new(true).mode(mode).open(path));
    created
        .and_then(|mut file| file.write_all(content.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The templates are north's files, with south as its partner. This makes them somebody else's.
fn fill(template: &str, us: &Party, partner: &Party) -> String {
    let words = [
        ("north.example", us.domain.clone()),
        ("south.example", partner.domain.clone()),
        ("north", us.name.clone()),
        ("south", partner.name.clone()),
        (":8443", format!(":{}", us.port)),
        (":9090", format!(":{}", us.admin_port)),
        (":8444", format!(":{}", partner.port)),
    ];
    let (mut filled, mut rest) = (String::new(), template);
    while let Some((before, after, new)) = words
        .iter()
        .filter_map(|(old, new)| rest.split_once(old).map(|(before, after)| (before, after, new)))
        .min_by_key(|(before, ..)| before.len())
    {
        filled.extend([before, new]);
        rest = after;
    }
    filled + rest
}

impl Party {
    pub fn new(name: &str, domain: Option<&str>, port: u16) -> Result<Self> {
        Self::with_authority(&format!("{name} development CA"), name, domain, port)
    }

    fn placeholder(name: &str, port: u16) -> Result<Self> {
        Self::with_authority(Authority::PLACEHOLDER, name, None, port)
    }

    fn with_authority(subject: &str, name: &str, domain: Option<&str>, port: u16) -> Result<Self> {
        let domain = domain.map_or_else(|| format!("{name}.example"), Into::into).to_ascii_lowercase();
        let mut parameters = parameters(subject, &[])?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let authority =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;
        Ok(Self {
            name: name.into(),
            kms: DevelopmentKms::generate(&format!("kms.{domain}"), None)?,
            domain,
            port,
            admin_port: if port == 0 { 0 } else { port.wrapping_add(2) },
            authority,
        })
    }

    /// A certificate for both ends of a connection, and its key.
    pub fn issue(&self, names: &[&str]) -> Result<(String, String)> {
        let mut parameters = parameters(names.first().unwrap_or(&""), names)?;
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok((parameters.signed_by(&key, &self.authority)?.pem(), key.serialize_pem()))
    }
}

fn parameters(subject: &str, names: &[&str]) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>())?;
    parameters.distinguished_name.push(DnType::CommonName, subject);
    parameters.not_before = OffsetDateTime::now_utc() - Duration::days(1);
    // The longest that Apple's clients accept.
    parameters.not_after = parameters.not_before + Duration::days(825);
    Ok(parameters)
}
