//! `/metrics`. Names and labels are part of the interface; docs/monitoring.md lists them.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::status::{Root, Status};
use crate::gateway::{Kind, Tally};
use crate::sip::tally::Answers;
use crate::upstream::State;
use crate::xcap::refusal::Refusal;

pub const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = Vec<(&'static str, &'a str)>;

pub fn render(status: Status, tallies: BTreeMap<Kind, Tally>) -> Result<String, Refusal> {
    let (mut registry, mut text) = (Registry::with_prefix("xcap_gateway"), String::new());
    registry.register_collector(Box::new(Scrape { status, tallies }));
    prometheus_client::encoding::prometheus_text::encode(&mut text, &registry)
        .map_err(|_| Refusal::Internal)?;
    Ok(text)
}

struct Scrape {
    status: Status,
    tallies: BTreeMap<Kind, Tally>,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (mut out, Status { reload, regroups, store, .. }) = (Families(encoder), &self.status);
        let kinds = || {
            self.tallies.iter().map(|(kind, tally)| {
                (
                    vec![
                        ("destination", kind.destination.label()),
                        ("partner", kind.partner.as_deref().unwrap_or_default()),
                        ("outcome", kind.outcome.label()),
                    ],
                    tally,
                )
            })
        };
        out.counters(
            "requests",
            "HTTP requests",
            kinds().map(|(labels, tally)| (labels, tally.requests.get())),
        )?;
        out.family(
            "request_duration_seconds",
            "Time from a request's head to its response",
            kinds().map(|(labels, tally)| (labels, tally.latencies.clone())),
        )?;
        out.counters(
            "refusals",
            "Requests that the gateway itself refused",
            self.status.refusals.iter().map(|(reason, count)| (vec![("reason", *reason)], *count)),
        )?;
        out.counters(
            "reloads",
            "Reloads of the configuration",
            [(vec![("result", "applied")], reload.applied), (vec![("result", "rejected")], reload.rejected)],
        )?;

        out.counters(
            "log_lines_dropped",
            "Lines that a log lost, as it could not be written in time",
            self.status.dropped_log_lines.iter().map(|(log, count)| (vec![("log", *log)], *count)),
        )?;
        out.counters(
            "subscriptions_ended",
            "SIP subscriptions that have ended",
            self.status.subscriptions_ended.iter().map(|(reason, count)| (vec![("reason", *reason)], *count)),
        )?;
        out.counters(
            "notifications_failed",
            "NOTIFY requests that got no success",
            self.status.failed_notifications.map(|count| (Vec::new(), count)),
        )?;
        self.encode_health(&mut out)?;
        self.encode_keys(&mut out)?;
        self.encode_roles(&mut out)?;
        let expiries = self.status.certificates.iter().map(|certificate| {
            (vec![("kind", certificate.kind), ("name", &certificate.name)], certificate.expires.0.seconds())
        });
        out.gauges("certificate_expiry_timestamp_seconds", "When a certificate expires", expiries)?;

        out.gauge("ready", "Whether the gateway is taking requests", Some(self.status.ready))?;
        out.gauge("start_time_seconds", "When the process started", Some(self.status.started.0.seconds()))?;
        out.gauge(
            "config_in_force",
            "Whether the files on disk were accepted",
            Some(reload.errors.is_empty()),
        )?;
        out.gauge(
            "restart_needed",
            "Whether a changed setting awaits a restart",
            Some(!reload.needs_restart.is_empty()),
        )?;
        out.gauge("connections", "Open HTTP connections", Some(self.status.connections))?;
        out.gauge("subscriptions", "SIP subscriptions", Some(self.status.subscriptions.unwrap_or(0)))?;
        out.gauge("store_up", "Whether the store answers", store.as_ref().map(|store| store.up))?;
        out.gauge("store_groups", "Groups in the store", store.as_ref().and_then(|store| store.groups))?;
        out.gauge(
            "store_cache_bytes",
            "Memory that cached groups take",
            store.as_ref().map(|store| store.cache_bytes),
        )?;
        let known = |count: usize| store.as_ref().is_some_and(|store| store.up).then_some(count);
        out.gauge(
            "store_stranded_groups",
            "Stored groups whose IDs the routes no longer give to us",
            store.as_ref().and_then(|store| known(store.stranded.len())),
        )?;
        out.gauge(
            "regroup_temporary_groups",
            "Our temporary groups",
            known(regroups.temporary_groups.len()),
        )?;
        out.gauge("regroup_marks", "Regroup marks on our groups", known(regroups.marks.len()))?;
        out.gauge(
            "regroup_owed_removals",
            "Marks that we have yet to remove",
            known(regroups.owed_removals.len()),
        )
    }
}

impl Scrape {
    fn encode_roles(&self, out: &mut Families<'_>) -> fmt::Result {
        let Status { calls, authorisation, cms, regroups, store, .. } = &self.status;
        out.gauge(
            "cms_documents",
            "Configuration documents in the store",
            cms.as_ref().and_then(|cms| cms.documents),
        )?;
        if let Some(authorisation) = authorisation {
            out.answers("authorisation_requests", "PUBLISH requests", &authorisation.answers)?;
            out.gauge("bindings", "Bindings that have not expired", authorisation.bindings)?;
        }
        let Some(calls) = calls else { return Ok(()) };
        out.answers("call_requests", "INVITE, OPTIONS and MESSAGE requests about calls", &calls.answers)?;
        let lookups = calls.lookups.iter().flat_map(|(partner, outcomes)| {
            outcomes
                .iter()
                .map(|(outcome, count)| (vec![("partner", &**partner), ("outcome", *outcome)], *count))
        });
        out.counters("call_lookups", "Questions to partners about a caller", lookups)?;
        let is_known = store.as_ref().is_some_and(|store| store.up);
        out.gauge(
            "regroup_preconfigured",
            "Preconfigured regroups",
            is_known.then_some(regroups.preconfigured_regroups.len()),
        )
    }

    fn encode_keys(&self, out: &mut Families<'_>) -> fmt::Result {
        let Some(keys) = &self.status.keys else { return Ok(()) };
        out.health(
            "kms",
            "the KMS",
            keys.kms.as_ref().map(|kms| (vec![("kms", &*kms.url)], kms)).as_slice(),
        )?;
        out.gauge(
            "identity_keys_expiry_timestamp_seconds",
            "When our identity keys run out, unless more come",
            Some(keys.expires.0.seconds()),
        )?;
        out.gauge(
            "identity_keys_running_out",
            "Whether they have run out, or soon will",
            Some(keys.warning.is_some()),
        )?;
        out.gauge(
            "seal_key_wrong",
            "Whether the store has keys that the seal key does not open",
            Some(keys.seal_error.is_some()),
        )
    }

    fn encode_health(&self, out: &mut Families<'_>) -> fmt::Result {
        let Status { partners, upstream, issuers, store, .. } = &self.status;
        let of_partners = partners.iter().flat_map(|partner| {
            partner
                .server
                .roots
                .iter()
                .map(|root| (vec![("partner", &*partner.name), ("root", &root.url)], root))
        });
        out.health("partner", "a root of a partner", &of_partners.collect::<Vec<_>>())?;
        let of_upstream = upstream
            .iter()
            .flat_map(|upstream| &upstream.roots)
            .map(|root| (vec![("root", &*root.url)], root));
        out.health("upstream", "a root of the fronted server", &of_upstream.collect::<Vec<_>>())?;
        let of_issuers = issuers.iter().map(|issuer| (vec![("issuer", &*issuer.url)], issuer));
        out.health("issuer", "a token issuer", &of_issuers.collect::<Vec<_>>())?;

        let of_partners = partners.iter().filter_map(|partner| {
            Some((vec![("destination", "partner"), ("partner", &*partner.name)], partner.stale.as_ref()?))
        });
        let of_store = store.iter().filter_map(|store| {
            Some((vec![("destination", "store"), ("partner", "")], store.stale.as_ref()?))
        });
        let stale: Vec<_> = of_partners.chain(of_store).collect();
        out.counters(
            "stale_reads",
            "Reads that were answered from memory during an outage",
            stale.iter().map(|(labels, stale)| (labels.clone(), stale.reads)),
        )?;
        out.gauges(
            "stale_bytes",
            "Memory that is kept for such reads",
            stale.iter().map(|(labels, stale)| (labels.clone(), stale.bytes)),
        )
    }
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

struct Families<'e>(DescriptorEncoder<'e>);

impl Families<'_> {
    /// Of each root that has a state.
    fn health(&mut self, name: &str, what: &str, roots: &[(Labels<'_>, &Root)]) -> fmt::Result {
        let known = || roots.iter().filter_map(|(labels, root)| Some((labels.clone(), root, root.since?)));
        self.gauges(
            &format!("{name}_up"),
            &format!("Whether {what} serves us"),
            known().map(|(labels, root, _)| (labels, root.up == Some(true))),
        )?;
        let states = known().flat_map(|(labels, root, _)| {
            [State::Up, State::Down, State::Refusing]
                .map(|state| ([&*labels, &[("state", state.name())]].concat(), root.state == state.name()))
        });
        self.gauges(&format!("{name}_state"), &format!("Whether {what} is in this state"), states)?;
        self.gauges(
            &format!("{name}_state_since_timestamp_seconds"),
            &format!("When {what} came into its state"),
            known().map(|(labels, _, since)| (labels, since.0.seconds())),
        )
    }

    fn answers(&mut self, name: &str, help: &str, answers: &[Answers]) -> fmt::Result {
        let codes = |Answers { outcome, .. }: &Answers| {
            (outcome.status.to_string(), outcome.warning.map(|code| code.to_string()).unwrap_or_default())
        };
        let codes: Vec<_> = answers.iter().map(codes).collect();
        let series = answers.iter().zip(&codes).map(|(answers, (status, warning))| {
            (
                vec![("method", &*answers.outcome.method), ("status", status), ("warning", warning)],
                answers.count,
            )
        });
        self.counters(name, help, series)
    }

    fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, u64)>,
    ) -> fmt::Result {
        self.family(name, help, series.into_iter().map(|(labels, count)| (labels, ConstCounter::new(count))))
    }

    fn gauges<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, impl TryInto<i64>)>,
    ) -> fmt::Result {
        self.family(
            name,
            help,
            series
                .into_iter()
                .map(|(labels, value)| (labels, ConstGauge::new(value.try_into().unwrap_or(i64::MAX)))),
        )
    }

    fn gauge(&mut self, name: &str, help: &str, value: Option<impl TryInto<i64>>) -> fmt::Result {
        self.gauges(name, help, value.map(|value| (Labels::new(), value)))
    }

    fn family<'a, M: EncodeMetric>(
        &mut self,
        name: &str,
        help: &str,
        series: impl Iterator<Item = (Labels<'a>, M)>,
    ) -> fmt::Result {
        let mut series = series.peekable();
        let Some((_, first)) = series.peek() else { return Ok(()) };
        let mut family = self.0.encode_descriptor(name, help, None, first.metric_type())?;
        while let Some((labels, metric)) = series.next_if(|(labels, _)| !labels.is_empty()) {
            metric.encode(family.encode_family(&labels)?)?;
        }
        series.next().map_or(Ok(()), |(_, unlabelled)| unlabelled.encode(family))
    }
}
