//! The `[limits]` table. docs/limits.md explains each.

use std::time::Duration;

use super::setting::Size;
use super::table::Table;
use crate::upstream::LinkLimits;
use crate::xcap::xml::XmlLimits;

/// Validation recurses once for each level.
const MAX_XML_DEPTH: usize = 256;

#[derive(Debug, Clone)]
pub struct Limits {
    pub body_bytes: usize,
    pub buffered_bytes: usize,
    pub uri_bytes: usize,
    pub header_bytes: usize,
    pub token_bytes: usize,
    pub token_cache_bytes: usize,
    pub stale_bytes: usize,
    pub selector_steps: usize,
    pub xml: XmlLimits,
    pub connections: usize,
    pub connections_per_address: usize,
    pub http2_streams: usize,
    pub requests_in_flight: usize,
    pub sender_rate: usize,
    pub partner_rate: usize,
    pub link: LinkLimits,
    pub handshake_timeout: Duration,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub constituents: usize,
    pub mark_bytes: usize,
    pub late_notification: Duration,
    pub subscriptions: usize,
    pub subscriptions_per_user: usize,
    pub subscription_entries: usize,
    pub collection_groups: usize,
    pub sip_message_bytes: usize,
    pub notify_retry: Duration,
    pub poll_rate: usize,
    pub lookups: usize,
    pub lookup_timeout: Duration,
    pub regroups: usize,
    pub publications: usize,
    pub clients_per_user: usize,
    pub binding_lifetime: Duration,
    pub profile_probes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 4 << 20,
            buffered_bytes: 512 << 20,
            uri_bytes: 8 << 10,
            header_bytes: 32 << 10,
            token_bytes: 16 << 10,
            token_cache_bytes: 32 << 20,
            stale_bytes: 64 << 20,
            selector_steps: 64,
            xml: XmlLimits::default(),
            connections: 100_000,
            connections_per_address: 50_000,
            http2_streams: 128,
            requests_in_flight: 20_000,
            sender_rate: 200_000,
            partner_rate: 400_000,
            link: LinkLimits::default(),
            handshake_timeout: Duration::from_secs(10),
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(28),
            drain_delay: Duration::ZERO,
            drain_timeout: Duration::from_secs(25),
            constituents: 64,
            mark_bytes: 64 << 10,
            late_notification: Duration::from_secs(30),
            subscriptions: 200_000,
            subscriptions_per_user: 100,
            subscription_entries: 512,
            collection_groups: 10_000,
            sip_message_bytes: 256 << 10,
            notify_retry: Duration::from_mins(5),
            poll_rate: 200,
            lookups: 1000,
            lookup_timeout: Duration::from_secs(4),
            regroups: 10_000,
            publications: 2000,
            clients_per_user: 10,
            binding_lifetime: Duration::from_hours(24),
            profile_probes: 32,
        }
    }
}

impl Limits {
    /// In all, and from one address.
    pub fn most_connections(&self) -> (usize, usize) {
        (self.connections, self.connections_per_address)
    }

    pub(super) fn read(table: &Table<'_>) -> Self {
        let mut limits = Self::default();
        for (key, count) in [
            ("body_bytes", &mut limits.body_bytes),
            ("buffered_bytes", &mut limits.buffered_bytes),
            ("uri_bytes", &mut limits.uri_bytes),
            ("header_bytes", &mut limits.header_bytes),
            ("token_bytes", &mut limits.token_bytes),
            ("token_cache_bytes", &mut limits.token_cache_bytes),
            ("stale_bytes", &mut limits.stale_bytes),
            ("selector_steps", &mut limits.selector_steps),
            ("xml_depth", &mut limits.xml.depth),
            ("xml_nodes", &mut limits.xml.nodes),
            ("xml_attributes", &mut limits.xml.attributes),
            ("connections", &mut limits.connections),
            ("connections_per_address", &mut limits.connections_per_address),
            ("http2_streams", &mut limits.http2_streams),
            ("requests_in_flight", &mut limits.requests_in_flight),
            ("sender_rate", &mut limits.sender_rate),
            ("partner_rate", &mut limits.partner_rate),
            ("upstream_in_flight", &mut limits.link.in_flight),
            ("upstream_response_bytes", &mut limits.link.response_bytes),
            ("constituents", &mut limits.constituents),
            ("mark_bytes", &mut limits.mark_bytes),
            ("subscriptions", &mut limits.subscriptions),
            ("subscriptions_per_user", &mut limits.subscriptions_per_user),
            ("subscription_entries", &mut limits.subscription_entries),
            ("collection_groups", &mut limits.collection_groups),
            ("poll_rate", &mut limits.poll_rate),
            ("lookups", &mut limits.lookups),
            ("regroups", &mut limits.regroups),
            ("publications", &mut limits.publications),
            ("clients_per_user", &mut limits.clients_per_user),
            ("profile_probes", &mut limits.profile_probes),
            ("sip_message_bytes", &mut limits.sip_message_bytes),
        ] {
            if key.ends_with("_bytes") {
                *count = table.get(key).map_or(*count, |Size(bytes)| bytes);
            } else {
                table.update(key, count);
            }
        }
        for (key, time) in [
            ("upstream_timeout", &mut limits.link.timeout),
            ("connect_timeout", &mut limits.link.connect_timeout),
            ("handshake_timeout", &mut limits.handshake_timeout),
            ("header_timeout", &mut limits.header_timeout),
            ("body_timeout", &mut limits.body_timeout),
            ("idle_timeout", &mut limits.idle_timeout),
            ("drain_delay", &mut limits.drain_delay),
            ("drain_timeout", &mut limits.drain_timeout),
            ("late_notification", &mut limits.late_notification),
            ("lookup_timeout", &mut limits.lookup_timeout),
            ("binding_lifetime", &mut limits.binding_lifetime),
            ("notify_retry", &mut limits.notify_retry),
        ] {
            table.update(key, time);
        }
        if limits.xml.depth > MAX_XML_DEPTH {
            table.error("xml_depth", format_args!("it can be at most {MAX_XML_DEPTH}"));
        }
        if limits.body_bytes > limits.buffered_bytes {
            table.error("body_bytes", "it cannot be more than buffered_bytes");
        }
        limits
    }
}
