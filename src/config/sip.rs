//! The `[sip]` table.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::setting::{self, Setting};
use super::table::Table;
use crate::group::Identity;
use crate::hop::{SipListener, SipTransport};
use crate::tls::Authority;

#[derive(Debug, Clone)]
pub struct SipSettings {
    /// Where clients subscribe.
    pub proxy_psi: Identity,
    /// The SIP core, which may assert anyone.
    pub trusted_addresses: Vec<IpNet>,
    /// Our host in `Via` and `Contact`, if it is not the address that we listen on.
    pub advertise: Option<String>,
    pub notify_interval: Duration,
    /// What verifies the SIP core when we connect to it by TLS.
    pub core: Option<Authority>,
}

/// The listeners, which need a restart, and the rest, which does not.
pub fn read(table: &Table<'_>, has_certificate: bool) -> Option<(Vec<SipListener>, SipSettings)> {
    let listeners: Vec<SipListener> = table.some("listen");
    if !has_certificate && listeners.iter().any(|listener| listener.transport == SipTransport::Tls) {
        table.error("listen", "a TLS listener needs the [tls] table");
    }
    let trusted_addresses: Vec<IpNet> = table.list("trusted_addresses");
    if let Some(wide) =
        trusted_addresses.iter().find(|network| network.prefix_len() < 16 && !network.addr().is_loopback())
    {
        table.warn("trusted_addresses", format_args!("every host in {wide} may assert any identity"));
    }
    let advertise: Option<String> = table.get("advertise");
    if advertise.as_ref().is_some_and(|host| {
        format!("sip:{host}:5060").parse::<Identity>().is_err() || host.contains(['@', ';'])
    }) {
        table.error("advertise", "expected a host name or an address, without a port");
    }
    let core = super::certificates::authority(table);
    let notify_interval = table.get("notify_interval").unwrap_or(Duration::from_secs(5));
    Some((
        listeners,
        SipSettings {
            proxy_psi: table.required("proxy_psi")?,
            trusted_addresses,
            advertise,
            notify_interval,
            core,
        },
    ))
}

impl Setting for SipListener {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let (name, address) = setting::text(value)?.split_once(':').unwrap_or_default();
        let transport =
            SipTransport::ALL.into_iter().find(|transport| name.eq_ignore_ascii_case(transport.name()));
        Ok(Self {
            transport: transport.ok_or("expected udp:, tcp: or tls: before the address")?,
            address: setting::socket_address(address)?,
        })
    }
}

impl Setting for IpNet {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        setting::parsed::<IpAddr>(value, "an address")
            .map(Into::into)
            .or_else(|_| setting::parsed(value, "an address or a network"))
    }
}
