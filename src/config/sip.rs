//! The `[sip]` table.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::setting::{self, Setting};
use super::table::Table;
use crate::group::Identity;
#[cfg(feature = "cli")]
use crate::hop::Locator;
use crate::hop::{Hop, SipListener, SipTransport};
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
    /// The next hop where a partner's file, or a dialog, names none.
    pub outbound: Option<Hop>,
    #[cfg(feature = "cli")]
    pub locator: Arc<Locator>,
    /// Whether a subscription goes on after its token has expired.
    pub outlive_token: bool,
    /// Whether an entry that may not be read is left out, instead of failing its SUBSCRIBE.
    pub partial_lists: bool,
}

/// The keys that need a restart.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct SipStartup {
    pub listeners: Vec<SipListener>,
    pub keeps_subscriptions: bool,
}

pub fn read(
    table: &Table<'_>,
    root: &Table<'_>,
    previous: Option<&SipSettings>,
) -> Option<(SipStartup, SipSettings)> {
    let listeners: Vec<SipListener> = table.some("listen");
    if !root.has("tls") && listeners.iter().any(|listener| listener.transport == SipTransport::Tls) {
        table.error("listen", "a TLS listener needs the [tls] table");
    }
    let keeps_subscriptions = table.get("keep_subscriptions").unwrap_or(false);
    if keeps_subscriptions && !root.has("store") {
        table.error(
            "keep_subscriptions",
            "it needs [store]; to leave groups in a fronted GMS, also set upstream.holds_groups",
        );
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
    let outbound: Option<Hop> = table.get("outbound");
    if core.is_none() && outbound.as_ref().is_some_and(|hop| hop.transport == Some(SipTransport::Tls)) {
        table.error("outbound", "over TLS it needs sip.ca, the authority of that server's certificate");
    }
    let name_servers: Vec<std::net::SocketAddr> =
        table.list("name_servers").into_iter().map(|NameServer(address)| address).collect();
    #[cfg(feature = "cli")]
    let locator = Locator::renew(name_servers, previous.map(|previous| &previous.locator));
    let notify_interval = table.get("notify_interval").unwrap_or(Duration::from_secs(5));
    Some((
        SipStartup { listeners, keeps_subscriptions },
        SipSettings {
            proxy_psi: table.required("proxy_psi")?,
            trusted_addresses,
            advertise,
            notify_interval,
            core,
            outbound,
            #[cfg(feature = "cli")]
            locator,
            outlive_token: table.get("outlive_token").unwrap_or(false),
            partial_lists: table.get("partial_lists").unwrap_or(false),
        },
    ))
}

impl Setting for SipListener {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let (name, address) = setting::text(value)?.split_once(':').unwrap_or_default();
        Ok(Self {
            transport: SipTransport::named(name).ok_or("expected udp:, tcp: or tls: before the address")?,
            address: setting::socket_address(address)?,
        })
    }
}

struct NameServer(SocketAddr);

impl Setting for NameServer {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let without_port = setting::parsed::<IpAddr>(value, "an address").map(|address| (address, 53).into());
        without_port.or_else(|_| setting::parsed(value, "an address, with or without a port")).map(Self)
    }
}

impl Setting for IpNet {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        setting::parsed::<IpAddr>(value, "an address")
            .map(Into::into)
            .or_else(|_| setting::parsed(value, "an address or a network"))
    }
}
