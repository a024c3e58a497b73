//! The steps for a partner: whether it serves us, and whether it could call us back.

use bytes::Bytes;
use futures_util::future::join_all;
use http::{HeaderValue, Method, Response, StatusCode};

use super::connect::{Chain, Prober};
use super::report::{Fault, Report};
use crate::config::Snapshot;
use crate::gms::holder::answers::describe;
use crate::gms::holder::partner::call;
use crate::gms::holder::partner::relay::made_up_address;
use crate::group::{Pattern, blank};
use crate::hop::{Hop, SipTransport};
use crate::identity::header::{self, CLIENT_CHAIN, TERMS, Terms};
use crate::node::checks;
use crate::routing::Partner;
use crate::tls::{self, Flaw, Purpose};
use crate::xcap::XcapRoot;
use crate::xcap::refusal::Refusal;

const CALLS: &str = "its calls to us";

pub async fn probe(snapshot: &Snapshot, partner: &Partner) -> Vec<Report> {
    let prober = |report| Prober { snapshot, link: &partner.link, report };
    let at_root = async |root: &XcapRoot| {
        let mut prober = prober(Report::new("partner", &partner.name, root));
        let outcome = probe_root(&mut prober, partner, root).await;
        prober.report.end(outcome)
    };
    let mut reports = join_all(partner.link.settings().roots.iter().map(at_root)).await;
    let Some(hop) = &partner.sip else { return reports };
    for server in sip_servers(snapshot, partner, hop).await {
        if matches!(server.transport, Some(SipTransport::Tcp | SipTransport::Tls)) {
            let mut prober = prober(Report::new("sip", &partner.name, &server));
            let outcome = probe_hop(&mut prober, &server, &hop.host).await;
            reports.push(prober.report.end(outcome));
        }
    }
    reports
}

/// Each server that DNS gives for a hop without a port, or else the hop itself.
async fn sip_servers(snapshot: &Snapshot, partner: &Partner, hop: &Hop) -> Vec<Hop> {
    let mut servers = Vec::new();
    if let Some(sip) =
        snapshot.sip.as_ref().filter(|sip| hop.port.is_none() || sip.locator.has_own_name_servers())
    {
        for target in sip.locator.targets(hop, partner.link.tls().is_some()).await.unwrap_or_default() {
            let (host, port) = (target.address.ip().to_string().into(), Some(target.address.port()));
            servers.push(Hop { transport: Some(target.transport), host, port });
        }
    }
    if servers.is_empty() { vec![hop.clone()] } else { servers }
}

async fn probe_hop(prober: &mut Prober<'_>, server: &Hop, name: &str) -> Result<(), Fault> {
    let socket = prober.connect(&server.host, server.usual_port()).await?;
    if server.transport == Some(SipTransport::Tls) {
        prober.shake_hands(socket, name.trim_end_matches('.')).await?;
    }
    Ok(())
}

async fn probe_root(prober: &mut Prober<'_>, partner: &Partner, root: &XcapRoot) -> Result<(), Fault> {
    let (snapshot, served, target) = (prober.snapshot, prober.reach(root).await?, checks::target(partner));
    let mut as_gms = call(snapshot, Method::GET, &target, &snapshot.provider.psi);
    as_gms.headers.insert(CLIENT_CHAIN, HeaderValue::from_static("?1"));
    let response = prober.ask(root, &partner.signed(&as_gms)).await?;
    prober.report.pass("our certificate", "the partner does not refuse it");
    judge_answer(snapshot, &response)?;
    prober.report.pass("XCAP", format!("{}, a proper answer about a made-up group", describe(&response)));
    if response.status() == StatusCode::OK
        && blank::may_be_blank(response.body())
        && made_up_address(snapshot, partner).is_some()
    {
        prober
            .report
            .pass("absent groups", "it gives an empty group for any ID; the gateway turns that into 404");
    }

    // Only a warning, as a partner may take just some of our users.
    for (pattern, ()) in snapshot.trust.issuers.iter().filter_map(|issuer| issuer.users.iter().next()) {
        let Some(user) = pattern.example("probe", 0).and_then(|id| id.as_str().parse().ok()) else {
            continue;
        };
        let response =
            prober.ask(root, &partner.signed(&call(snapshot, Method::GET, &target, &user))).await?;
        if Refusal::in_response(&response) == Some(Refusal::BeyondAsserts) {
            prober
                .report
                .warn("our users", format!("the asserts in its route file for us do not cover {pattern}"));
        }
    }
    if let Some(terms) =
        response.headers().get(TERMS).and_then(|value| serde_json::from_slice(value.as_bytes()).ok())
    {
        judge_terms(prober, partner, terms)?;
    }
    match served {
        Some(served) => judge_calls(prober, partner, header::chain_in(response.headers()), served),
        None => Ok(()),
    }
}

/// Reads work with these mistakes, and the first regroup would not.
fn judge_terms(
    prober: &mut Prober<'_>,
    partner: &Partner,
    Terms { psi, partner_psi, may_regroup }: Terms,
) -> Result<(), Fault> {
    let ours = &prober.snapshot.provider.psi;
    if psi != partner.psi {
        let found = format!("its GMS is {psi}, and our route file says {}", partner.psi);
        return Err(Fault::new("its psi", found, format!("set psi = \"{psi}\" in our route file")));
    } else if partner_psi != *ours {
        let found = format!("its route file for us says {partner_psi}");
        return Err(Fault::new(
            "our psi",
            found,
            format!("the partner must set psi = \"{ours}\" in its file for us"),
        ));
    }
    prober.report.pass("psi", "each side knows the other's GMS");
    let Some(granted) = may_regroup else { return Ok(()) };
    let requestors = &prober.snapshot.policy.may_regroup;
    let is_ours = |pattern: &&Pattern| {
        requestors.iter().len() == 0 || requestors.patterns().any(|own| own.overlaps(pattern))
    };
    match granted.iter().filter(is_ours).map(ToString::to_string).collect::<Vec<_>>().join(", ").as_str() {
        "" => prober.report.warn("regrouping", "may_regroup in its file for us has none of our dispatchers, so we cannot pull its groups into a temporary group"),
        users => prober.report.pass("regrouping", format!("{users} may pull its groups into a temporary group")),
    }
    Ok(())
}

fn judge_answer(snapshot: &Snapshot, response: &Response<Bytes>) -> Result<(), Fault> {
    let says = |refusal: Refusal| Refusal::in_response(response) == Some(refusal);
    let fix = match response.status() {
        _ if says(Refusal::OutsideRoot) => "correct the path of xcap_root in the route file".into(),
        _ if says(Refusal::NoRoute) => {
            "the partner does not own what groups in the route file says it does".into()
        }
        StatusCode::OK | StatusCode::NOT_FOUND => return Ok(()),
        StatusCode::UNAUTHORIZED => "the partner wants a token: set auth = \"token\" and token_key in the route file, and give it the key that `upstream-key --partner NAME` prints".into(),
        StatusCode::FORBIDDEN => format!(
            "the partner must know {} as our psi, and own the IDs in the route file's groups",
            snapshot.provider.psi
        ),
        StatusCode::LOOP_DETECTED => "the root leads back to us, or the partner has our provider.name".into(),
        status if status.is_server_error() => {
            "the link is sound, but the partner's GMS or store is failing".into()
        }
        _ => "check xcap_root and directory in the route file".into(),
    };
    Err(Fault::new("XCAP", describe(response), fix))
}

/// An xcap-gateway has `stated` the certificates that it shows us as a client. Any other server
/// probably shows those that it `served`.
fn judge_calls(
    prober: &mut Prober<'_>,
    partner: &Partner,
    stated: Option<Chain>,
    served: Chain,
) -> Result<(), Fault> {
    let cannot = |cause: &dyn std::fmt::Display, fix: String| {
        Err(Fault::new(CALLS, format!("it cannot call us: {cause}"), fix))
    };
    let (snapshot, is_stated, chain) = (prober.snapshot, stated.is_some(), stated.unwrap_or(served));
    let name_it = format!(
        "set cert_name in the route file to one of {:?}",
        chain.first().map(tls::names).unwrap_or_default()
    );
    let Some(peer) = snapshot.trust.peers.iter().find(|peer| peer.name == partner.name) else {
        return cannot(&"its route file has no cert_name", name_it);
    };
    match &snapshot.tls.as_ref().map(|tls| &tls.credentials) {
        None => return cannot(&"we have no certificate", "add the [tls] table".into()),
        Some(ours) if let Some(flaw) = ours.flaw_as_server(&snapshot.provider.xcap_root) => {
            return cannot(
                &format_args!("it would refuse ours, as {flaw}"),
                "name another certificate in tls.cert, or correct provider.xcap_root".into(),
            );
        }
        Some(_) => {}
    }
    let is_recognised = || {
        snapshot
            .trust
            .peers
            .recognise(&chain)
            .is_ok_and(|peers| peers.iter().any(|found| found.name == peer.name))
    };
    match peer.authority.verify(&chain, Purpose::Client) {
        Ok(()) if is_recognised() => {
            prober.report.pass(CALLS, "we would accept its certificate from it as a client");
        }
        Ok(()) => {
            return cannot(
                &format_args!("its certificate does not have the name {}", peer.cert_name),
                name_it,
            );
        }
        Err(Flaw::NotFor(_)) if !is_stated => {
            prober.report.warn(CALLS, "it serves a certificate that lacks clientAuth, so it needs another to call us, which we cannot see");
        }
        Err(flaw) => {
            return cannot(
                &flaw,
                "it needs a current client certificate from an authority in the route file's ca".into(),
            );
        }
    }
    Ok(())
}
