//! What a SUBSCRIBE asks for, and the back-end subscriptions at partners that it takes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Notifier;
use super::backend::{BackEnd, Order, Report};
use super::entry::{Entry, Target};
use super::registry::{Mailbox, Topic};
use crate::gms::Actor;
use crate::refusal::Refusal;
use crate::sip::message::{Reply, Request, Value};
use crate::xcap::diff;

/// The default and the longest life of a subscription, in seconds.
const EXPIRES: u32 = 3600;
/// How long partners get to answer before the subscriber gets its own answer without them.
const PARTNER_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct ResourceList {
    pub entries: Arc<[Entry]>,
    pub wants_patches: bool,
    pub back_ends: Vec<BackEnd>,
    /// The partners that are asked for each entry apart, since they refused them together.
    apart: Vec<Arc<str>>,
}

/// For how many seconds a request subscribes.
pub fn lifetime(request: &Request) -> Result<u32, Reply> {
    match request.headers.get("Expires") {
        Some(_) => Ok(request
            .headers
            .number("Expires")
            .ok_or_else(|| Reply::new(400, "Expires is not a number"))?
            .min(EXPIRES)),
        None => Ok(EXPIRES),
    }
}

impl ResourceList {
    /// This list as a request changes it. Without `uris` the list stays.
    pub fn revised(&self, request: &Request, uris: Option<&[String]>, actor: &Actor) -> Result<Self, Reply> {
        let takes_diffs = |accepted: Value<'_>| {
            [diff::MEDIA_TYPE, "application/*", "*/*"].iter().any(|ours| accepted.is(ours))
        };
        if request.headers.get("Accept").is_some() && !request.headers.values("Accept").any(takes_diffs) {
            return Err(Reply::new(406, "notifications are application/xcap-diff+xml"));
        }
        let limit = actor.snapshot.limits.subscription_entries;
        let entries = match uris {
            Some(uris) if uris.len() > limit => {
                return Err(Reply::new(413, format!("a list can have at most {limit} entries")));
            }
            Some(uris) => {
                uris.iter().map(|uri| Entry::parse(uri, &actor.snapshot)).collect::<Result<_, Refusal>>()?
            }
            None => self.entries.clone(),
        };
        // Patching is the simpler mode, so it may answer a request for either.
        let mode = request.headers.get("Event").and_then(|event| event.parameter("diff-processing"));
        let wants_patches = mode.is_some_and(|mode| {
            mode.eq_ignore_ascii_case("xcap-patching") || mode.eq_ignore_ascii_case("aggregate")
        });
        Ok(Self {
            entries,
            wants_patches,
            back_ends: self.back_ends.clone(),
            apart: if uris.is_some() { Vec::new() } else { self.apart.clone() },
        })
    }

    /// Refuses what can be told from the list alone.
    pub fn vet(&self, notifier: &Notifier, actor: &Actor) -> Result<(), Reply> {
        for entry in self.entries.iter() {
            match entry.at_partner(&actor.snapshot.routes) {
                Some(_) if actor.sender.partner().is_some() => {
                    return Err(Reply::new(403, "a partner can reach only this provider's own groups"));
                }
                None if notifier.gms.store().is_none()
                    && !matches!(entry.target, Target::Keys(_) | Target::Nothing) =>
                {
                    return Err(Reply::new(
                        501,
                        "this gateway has no store; subscribe to its own groups at the GMS that it fronts",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn topics(&self) -> impl Iterator<Item = Topic> {
        self.entries.iter().flat_map(Entry::topics)
    }

    /// Makes the back-end subscriptions those that today's routes call for, keeping any that are already right.
    pub fn plan_back_ends(&mut self, notifier: &Arc<Notifier>, actor: &Actor, mailbox: &Arc<Mailbox>) {
        let mut orders = BTreeMap::new();
        let abroad = self
            .entries
            .iter()
            .filter_map(|entry| entry.at_partner(&actor.snapshot.routes))
            .filter(|_| actor.sender.partner().is_none());
        for (partner, uri) in abroad {
            let outbound = actor.snapshot.sip.as_ref().and_then(|sip| sip.outbound.as_ref());
            let Some(hop) = partner.sip.as_ref().or(outbound) else { continue };
            let new = || Order {
                partner: partner.clone(),
                hop: hop.clone(),
                user: actor.sender.identity.clone(),
                uris: Vec::new(),
                wants_patches: self.wants_patches,
            };
            let alone = self.apart.contains(&partner.name).then(|| uri.clone());
            orders.entry((&partner.name, alone)).or_insert_with(new).uris.push(uri);
        }
        let back_end = |order: Order| {
            self.back_ends
                .iter()
                .find(|back_end| *back_end.order == order)
                .cloned()
                .unwrap_or_else(|| BackEnd::start(notifier, order, mailbox.clone()))
        };
        self.back_ends = orders.into_values().map(back_end).collect();
    }

    /// A partner refuses a whole list for one entry. Once the subscription stands, that must not
    /// cost the subscriber the other entries. Says whether the back-end subscriptions need planning again.
    pub fn part_refused_lists(&mut self) -> bool {
        let refused = self.back_ends.iter().filter(|back_end| {
            back_end.order.uris.len() > 1 && matches!(*back_end.report.borrow(), Report::Refused)
        });
        let new: Vec<_> = refused
            .map(|back_end| back_end.order.partner.name.clone())
            .filter(|name| !self.apart.contains(name))
            .collect();
        self.apart.extend_from_slice(&new);
        !new.is_empty()
    }

    /// Waits a moment for partners, so that their groups can be in the first notification, and so
    /// that their refusal can be the subscriber's.
    pub async fn hear_from_partners(&self) -> Result<(), Reply> {
        let answers = self.back_ends.iter().map(async |back_end| {
            back_end.report.clone().wait_for(|report| !matches!(report, Report::Asking)).await.is_ok()
        });
        let _ = tokio::time::timeout(PARTNER_PATIENCE, join_all(answers)).await;
        match self.back_ends.iter().find(|back_end| matches!(*back_end.report.borrow(), Report::Refused)) {
            Some(back_end) => Err(Reply::new(
                403,
                format!("partner {} refused the subscription to its groups", back_end.order.partner.name),
            )),
            None => Ok(()),
        }
    }
}
