//! A PostgreSQL URL, read as libpq reads it. No error repeats a value, which may be a password.

use std::collections::BTreeMap;
use std::fmt::Write;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use crate::store::Host;

/// Where packaged servers put their sockets. Some use `/tmp`, but anybody could put one there.
const SOCKET_FOLDER: &str = "/var/run/postgresql";
const FROM_ENVIRONMENT: [(&str, &str); 5] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
];
/// They change nothing for us.
const IGNORED: [&str; 9] = [
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "ssl_min_protocol_version",
    "sslcompression",
    "sslsni",
];

pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub fn parse(url: &str) -> Result<Self, String> {
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        let (credentials, rest) =
            rest.split_once('@').filter(|(before, _)| are_credentials(before)).unwrap_or(("", rest));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).unzip();
        let (hosts, ports) = (hosts.join(","), ports.join(","));

        let mut pairs = vec![
            ("user", user),
            ("password", password),
            ("host", &hosts),
            ("port", &ports),
            ("dbname", dbname),
        ];
        let mut queried = BTreeMap::<_, String>::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').ok_or("a parameter has no =")?;
            // libpq would keep only the last of these, which would lose a host without a word.
            let earlier = queried.get(key).filter(|_| ["host", "hostaddr", "port"].contains(&key));
            queried.insert(key, earlier.map_or(value.into(), |earlier| format!("{earlier},{value}")));
        }
        pairs.extend(queried.iter().map(|(key, value)| (*key, value.as_str())));
        let decode =
            |text| percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| "it is not UTF-8");
        let from_environment = FROM_ENVIRONMENT
            .iter()
            .filter_map(|(key, name)| Some(((*key).into(), std::env::var(name).ok()?)));
        let mut all: BTreeMap<_, _> = from_environment.collect();
        for (key, value) in pairs.into_iter().filter(|(_, value)| !value.is_empty()) {
            all.insert(decode(key)?, decode(value)?);
        }
        Ok(Self(all))
    }

    pub fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)
    }

    pub fn take_hosts(&mut self) -> Result<Vec<Host>, String> {
        let mut list = |key| {
            self.take(key).map(|all| all.split(',').map(String::from).collect::<Vec<_>>()).unwrap_or_default()
        };
        let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = names.len().max(addresses.len()).max(1);
        if ![0, 1, count].contains(&ports.len())
            || [&names, &addresses].iter().any(|list| ![0, count].contains(&list.len()))
        {
            return Err("its hosts, addresses and ports do not pair up".into());
        }
        let mut hosts = Vec::new();
        for index in 0..count {
            let given =
                |list: &[String]| list.get(index).or(list.first()).filter(|item| !item.is_empty()).cloned();
            let port = given(&ports).map_or(Some(5432), |port| port.parse().ok().filter(|port| *port > 0));
            let port = port.ok_or("a port is not a number from 1 to 65535")?;
            let address = given(&addresses)
                .map(|address| address.parse())
                .transpose()
                .map_err(|_| "hostaddr is not an IP address")?;
            match (given(&names), address) {
                (Some(folder), None) if folder.starts_with('/') => {
                    hosts.push(Host::Socket { folder: folder.into(), port });
                }
                (None, None) => {
                    hosts.push(Host::Socket { folder: SOCKET_FOLDER.into(), port });
                }
                (Some(name), None) if name.contains(|c: char| c.is_whitespace() || "/@[]".contains(c)) => {
                    return Err(
                        "a host is neither a name, an address nor the absolute path of a folder".into()
                    );
                }
                (name, _) => hosts.push(Host::Tcp {
                    name: name.or(given(&addresses)).unwrap_or_default(),
                    address,
                    port,
                }),
            }
        }
        Ok(hosts)
    }

    /// All that has not been taken.
    pub fn into_config(mut self) -> Result<Config, String> {
        if self
            .take("target_session_attrs")
            .is_some_and(|wanted| !["any", "read-write", "primary", "prefer-standby"].contains(&&*wanted))
        {
            return Err("target_session_attrs must allow a primary, as no other server is used".into());
        }
        if self.take("gssencmode").is_some_and(|mode| mode == "require") {
            return Err("GSSAPI is not supported; use TLS".into());
        }
        let mut text = String::new();
        for (key, value) in self.0.iter().filter(|(key, _)| !IGNORED.contains(&key.as_str())) {
            let (key, value) = match (key.as_str(), value.as_str()) {
                ("keepalives_count", count) => ("keepalives_retries", count),
                // A server's certificate is always verified in full, whichever of libpq's modes asks for TLS.
                ("sslmode", "verify-ca" | "verify-full") | ("ssl", "true") | ("requiressl", "1") => {
                    ("sslmode", "require")
                }
                ("sslmode", "allow") => ("sslmode", "prefer"),
                ("passfile", _) => {
                    return Err("passfile is not read; name a file with the password in password_file".into());
                }
                (key, _) if !key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') => {
                    return Err("a parameter's name is malformed".into());
                }
                other => other,
            };
            let _ = write!(text, "{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"));
        }
        text.parse().map_err(|error: tokio_postgres::Error| {
            std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
        })
    }
}

/// Whether the text before an `@` is a user and a password, and not hosts and a part of what follows them.
fn are_credentials(text: &str) -> bool {
    let is_host = |host| host_and_port(host).1.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once('/').is_none_or(|(hosts, _)| !hosts.split(',').all(is_host))
}

fn host_and_port(text: &str) -> (&str, &str) {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, rest)) => (address, rest.strip_prefix(':').unwrap_or(rest)),
        None => text.split_once(':').unwrap_or((text, "")),
    }
}
