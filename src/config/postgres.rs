//! The keys of `[store]` for PostgreSQL. No error here repeats the URL, which may hold a password.

use std::time::Duration;

use tokio_postgres::config::SslMode;

use super::certificates;
use super::libpq::Parameters;
use super::table::Table;
use crate::store::{Host, PostgresSettings};
use crate::tls::{Authority, Contents, Credentials};
use crate::xcap::root::is_loopback;

pub fn read(table: &Table<'_>, url: &str) -> Option<PostgresSettings> {
    let (authority, password, connections) =
        (certificates::authority(table), password(table), table.get("connections").unwrap_or(16));
    let stale_for = table.get::<Option<Duration>>("stale_for").flatten();
    let complain = |cause| table.error("url", cause);
    let mut parameters = Parameters::parse(url).map_err(complain).ok()?;
    let hosts = parameters.take_hosts().map_err(complain).ok()?;
    let (authority, credentials) = tls_files(table, &mut parameters, authority)?;
    let mut config = parameters.into_config().map_err(complain).ok()?;

    if config.get_password().is_some() {
        table.warn("url", "it holds a password; use password_file or password_env instead");
    } else if let Some(password) = password {
        config.password(password);
    }
    if config.get_ssl_mode() == SslMode::Prefer {
        config.ssl_mode(if authority.is_some() { SslMode::Require } else { SslMode::Disable });
    }
    let is_remote = |host: &Host| matches!(host, Host::Tcp { name, .. } if !is_loopback(name));
    if config.get_ssl_mode() == SslMode::Disable && hosts.iter().any(is_remote) {
        table
            .warn("url", "member lists cross the network unprotected; set store.ca, or add ?sslmode=require");
    }
    if config.get_application_name().is_none() {
        config.application_name("xcap-gateway");
    }
    Some(PostgresSettings { hosts, config, authority, credentials, connections, stale_for })
}

/// The authority and the client certificate, with what the URL adds to the `configured` authority.
fn tls_files(
    table: &Table<'_>,
    parameters: &mut Parameters,
    configured: Option<Authority>,
) -> Option<(Option<Authority>, Option<Credentials>)> {
    let passphrase = parameters.take("sslpassword");
    let [roots, lists, certificate, key] = ["sslrootcert", "sslcrl", "sslcert", "sslkey"].map(|name| {
        parameters.take(name).map(|path| match path.as_str() {
            "system" => Some(Contents {
                certificates: rustls_native_certs::load_native_certs().certs,
                ..Contents::default()
            }),
            _ => table
                .file_at("url", &table.resolve(&path), |file| Contents::read(file, passphrase.as_deref())),
        })
    });
    let mut authority = configured.or(roots
        .flatten()
        .map(|roots| Authority::new(roots.certificates).with_revocations(roots.revocation_lists)));
    if let Some(Contents { revocation_lists, .. }) = lists.flatten() {
        if authority.is_none() || revocation_lists.is_empty() {
            table.error("url", "sslcrl needs a revocation list, and an authority in sslrootcert or store.ca");
        }
        authority = authority.map(|authority| authority.with_revocations(revocation_lists));
        authority.iter().flat_map(Authority::doubts_of_lists).for_each(|doubt| table.warn("url", doubt));
    }
    let Some(Contents { certificates, keys, .. }) = certificate.flatten() else {
        return Some((authority, None));
    };
    let key =
        key.flatten().map_or(keys, |file| file.keys).pop().ok_or("sslcert needs its key in sslkey".into());
    let credentials = key
        .and_then(|key| Credentials::new(&certificates, key))
        .map_err(|cause| table.error("url", cause))
        .ok()?;
    Some((authority, Some(credentials)))
}

fn password(table: &Table<'_>) -> Option<String> {
    let from_file =
        table.text_file("password_file", |text| Ok(text.trim_end_matches(['\r', '\n']).to_owned()));
    let variable: Option<String> = table.get("password_env");
    let from_environment = std::env::var(variable.as_deref().unwrap_or("PGPASSWORD")).ok();
    if let (Some(variable), None) = (&variable, &from_environment) {
        table.error("password_env", format_args!("the environment variable {variable} is not set"));
    }
    from_file.or(from_environment)
}
