//! The `[store]` table. No error here repeats the URL, which may hold a password.

use tokio_postgres::config::{Host, SslMode};

use super::table::Table;
use super::{certificates, trust};
use crate::store::{Location, PostgresSettings, StoreSettings};

pub fn read(table: &Table<'_>) -> Option<StoreSettings> {
    let cache_bytes = table.get("cache_bytes").unwrap_or(256 << 20);
    let url: String = table.required("url")?;
    let location = if url.starts_with("postgres://") || url.starts_with("postgresql://") {
        Location::Postgres(Box::new(postgres(table, &url)?))
    } else {
        if url.contains("://") || url == ":memory:" || table.resolve(&url).is_dir() {
            table.error("url", "expected the path of a SQLite file, or a postgres:// URL");
        }
        Location::Sqlite(table.resolve(&url))
    };
    Some(StoreSettings { location, cache_bytes })
}

fn postgres(table: &Table<'_>, url: &str) -> Option<PostgresSettings> {
    let (authority, password, connections) =
        (certificates::authority(table), password(table), table.get("connections").unwrap_or(16));
    // A server's certificate is always verified in full, whichever of libpq's modes asks for TLS.
    let url =
        url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let complain = |error: tokio_postgres::Error| {
        let cause = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
        table.error(
            "url",
            format_args!(
                "{cause}{}",
                if url.contains("sslrootcert") { "; name that file in store.ca" } else { "" }
            ),
        );
    };
    let mut config: tokio_postgres::Config = url.parse().map_err(complain).ok()?;
    if config.get_password().is_some() {
        table.warn("url", "it holds a password; use password_file or password_env instead");
    } else if let Some(password) = password {
        config.password(password);
    }
    if config.get_ssl_mode() == SslMode::Prefer {
        config.ssl_mode(if table.has("ca") { SslMode::Require } else { SslMode::Disable });
    }
    let is_remote = |host: &Host| matches!(host, Host::Tcp(name) if !trust::is_loopback(name));
    if config.get_ssl_mode() == SslMode::Disable && config.get_hosts().iter().any(is_remote) {
        table
            .warn("url", "member lists cross the network unprotected; set store.ca, or add ?sslmode=require");
    }
    if config.get_application_name().is_none() {
        config.application_name("xcap-gateway");
    }
    Some(PostgresSettings { config, authority, connections })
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
