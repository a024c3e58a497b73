//! `probe`: tests the link to a partner step by step, and says what to fix at the first that fails.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use rustls::Error as TlsError;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::output::{Printable, say};
use crate::config::Snapshot;
use crate::gms::holder::partner::{self, describe};
use crate::group::Identity;
use crate::hop::{Hop, SipTransport};
use crate::refusal::Refusal;
use crate::routing::{Owner, Partner};
use crate::socket::Socket;
use crate::tls::{self, Flaw};
use crate::upstream::{self, Cause, Link, LinkSettings};
use crate::xcap::XcapRoot;

/// The step that failed.
struct Fault {
    step: &'static str,
    found: String,
    fix: String,
}

struct Probe<'a> {
    snapshot: &'a Snapshot,
    partner: &'a Partner,
    /// The steps that have passed, with a word for how well and what was found.
    passed: Vec<(&'static str, &'static str, String)>,
}

pub async fn run(config: &Path, name: &str) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    let known = || snapshot.partners.keys().map(AsRef::as_ref).collect::<Vec<&str>>();
    let partner = snapshot
        .partners
        .get(name)
        .with_context(|| format!("there is no partner {name:?}; there are {:?}", known()))?;
    let mut probe = Probe { snapshot: &snapshot, partner, passed: Vec::new() };
    let mut works = true;
    for root in &partner.link.settings().roots {
        say!("{name} at {root}");
        let outcome = probe.root(root).await;
        works &= probe.report(outcome)?;
    }
    if let Some(hop) = partner.sip.as_ref().filter(|hop| hop.transport != SipTransport::Udp) {
        say!("{name} for SIP at {hop}");
        let outcome = probe.hop(hop).await;
        works &= probe.report(outcome)?;
    }
    ensure!(works, "the link to {name} does not work");
    say!("The link to {name} works. To test the other direction, have {name} probe us.");
    Ok(())
}

impl Probe<'_> {
    fn report(&mut self, outcome: Result<(), Fault>) -> Result<bool> {
        for (verdict, step, found) in self.passed.drain(..) {
            say!("  {verdict:<7} {step:<16} {}", Printable(&found));
        }
        let Err(Fault { step, found, fix }) = outcome else { return Ok(true) };
        say!("  FAILED  {step:<16} {}\n  To fix: {}", Printable(&found), Printable(&fix));
        Ok(false)
    }

    fn pass(&mut self, step: &'static str, found: impl Into<String>) {
        self.passed.push(("ok", step, found.into()));
    }

    async fn root(&mut self, root: &XcapRoot) -> Result<(), Fault> {
        let socket = self.connect(root.host(), root.port()).await?;
        if root.is_https() {
            let chain = self.shake_hands(socket, root.host()).await?;
            self.judge_as_client(&chain);
        } else {
            self.passed.push(("warning", "TLS", "not used, so neither side can know the other".into()));
        }
        let response = self.ask(root, &self.snapshot.provider.psi).await?;
        self.judge_answer(&response)?;
        self.ask_as_users(root).await
    }

    async fn hop(&mut self, hop: &Hop) -> Result<(), Fault> {
        let socket = self.connect(&hop.host, hop.port).await?;
        if hop.transport == SipTransport::Tls {
            self.shake_hands(socket, &hop.host).await?;
        }
        Ok(())
    }

    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(self.snapshot.limits.link.timeout, work)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
    }

    async fn connect(&mut self, host: &str, port: u16) -> Result<Socket, Fault> {
        let found = self.in_time(tokio::net::lookup_host((host, port))).await;
        let addresses: Vec<SocketAddr> = found
            .map_err(|cause| {
                fault("name", cause, format!("correct {host} in the route file, or add it to DNS"))
            })?
            .collect();
        self.pass(
            "name",
            format!(
                "{host} is {}",
                addresses.iter().map(|address| address.ip().to_string()).collect::<Vec<_>>().join(", ")
            ),
        );
        let socket = self.in_time(upstream::dial(addresses.as_slice())).await.map_err(|cause| match cause
            .kind()
        {
            io::ErrorKind::ConnectionRefused => fault(
                "TCP",
                cause,
                format!("nothing listens on port {port}: check the port, and that the partner is running"),
            ),
            _ => fault("TCP", cause, format!("open the network and both firewalls for port {port}")),
        })?;
        self.pass("TCP", format!("connected to port {port}"));
        Ok(socket)
    }

    async fn shake_hands(
        &mut self,
        socket: Socket,
        host: &str,
    ) -> Result<Vec<CertificateDer<'static>>, Fault> {
        let connector = self
            .partner
            .link
            .tls()
            .ok_or_else(|| fault("TLS", "no authority to verify it by", "set ca in the route file"))?;
        let stream = self
            .in_time(upstream::secure(socket, host, connector))
            .await
            .map_err(|cause| self.explain_tls(&cause))?;
        let session = stream.get_ref().1;
        let chain = session.peer_certificates().unwrap_or_default().to_vec();
        self.pass(
            "TLS",
            session
                .protocol_version()
                .and_then(|version| version.as_str())
                .unwrap_or_default()
                .replace('_', "."),
        );
        self.pass(
            "its certificate",
            format!(
                "we accept it; it expires at {}",
                chain.first().and_then(tls::expiry).unwrap_or_default()
            ),
        );
        Ok(chain)
    }

    fn explain_tls(&self, cause: &io::Error) -> Fault {
        let fix = match Flaw::in_error(cause) {
            Some(Flaw::UnknownIssuer(_)) => {
                "the file that ca names must be the CA certificate that the other side sent you, and its server must send any intermediate certificate"
            }
            Some(Flaw::OtherHost { .. }) => {
                "use a host in xcap_root that is in the certificate, or have the other side add this one"
            }
            Some(Flaw::Expired(_) | Flaw::NotYetValid(_)) => {
                "have the other side renew its certificate, and check both clocks"
            }
            Some(_) => "the other side needs a new certificate",
            None if tls::refusal_in(cause).is_some() => return self.we_are_refused(tls::in_words(cause)),
            None => return fault("TLS", tls::in_words(cause), "check that this port speaks TLS 1.2 or 1.3"),
        };
        fault("its certificate", tls::in_words(cause), fix)
    }

    fn we_are_refused(&self, found: impl std::fmt::Display) -> Fault {
        let fix = match self.snapshot.tls.as_ref().map(|tls| tls.credentials.names()) {
            Some(names) => format!(
                "the partner's route file for us needs our CA as ca and one of {names:?} as cert_name; our certificate must be current and allow clientAuth"
            ),
            None => "we have no certificate to show: add the [tls] table".into(),
        };
        fault("our certificate", format!("the partner does not accept it: {found}"), fix)
    }

    /// It usually calls us with the certificate that it serves, but need not, so this only warns.
    fn judge_as_client(&mut self, chain: &[CertificateDer<'_>]) {
        let is_known = self
            .snapshot
            .trust
            .peers
            .recognise(chain)
            .is_ok_and(|peers| peers.iter().any(|peer| peer.name == self.partner.name));
        if is_known {
            return self.pass("its calls to us", "we would accept this certificate from it as a client");
        }
        let names = chain.first().map(tls::names).unwrap_or_default();
        self.passed.push(("warning", "its calls to us", format!("with this certificate it cannot call us: cert_name must be one of {names:?}, and it must allow clientAuth")));
    }

    /// Only a warning, as a partner may take just some of our users.
    async fn ask_as_users(&mut self, root: &XcapRoot) -> Result<(), Fault> {
        let snapshot = self.snapshot;
        for (pattern, ()) in snapshot.trust.issuers.iter().filter_map(|issuer| issuer.users.iter().next()) {
            let Some(user) = pattern.example("probe", 0).and_then(|id| id.as_str().parse().ok()) else {
                continue;
            };
            if Refusal::in_response(&self.ask(root, &user).await?) == Some(Refusal::BeyondAsserts) {
                self.passed.push((
                    "warning",
                    "our users",
                    format!("the asserts in its route file for us do not cover {pattern}"),
                ));
            }
        }
        Ok(())
    }

    /// Asks for a group that it should own and probably does not have.
    async fn ask(&self, root: &XcapRoot, sender: &Identity) -> Result<Response<Bytes>, Fault> {
        let is_its_own =
            |owner: &Owner| matches!(owner, Owner::Partner(owner) if owner.name == self.partner.name);
        let id = self
            .snapshot
            .routes
            .iter()
            .filter(|(_, route)| is_its_own(&route.owner))
            .find_map(|(pattern, _)| pattern.example("probe", 0));
        let target = self.partner.directory.selector(&id.ok_or_else(|| {
            fault("XCAP", "it owns no group to ask for", "add a pattern to groups in the route file")
        })?);
        let link = Link::renew(
            LinkSettings { roots: vec![root.clone()], ..self.partner.link.settings().clone() },
            None,
        )
        .map_err(|cause| fault("TLS", cause, "check the certificates"))?;
        let call = partner::call(self.snapshot, Method::GET, &target, sender);
        link.send(&call, &self.snapshot.limits.link).await.map(|answer| answer.response).map_err(|failure| {
            match &failure.cause {
                // In TLS 1.3 a server judges the client's certificate after the handshake seems done.
                Cause::Broken(cause)
                    if root.is_https()
                        && (cause.kind() == io::ErrorKind::ConnectionReset || tls_error(cause).is_some()) =>
                {
                    self.we_are_refused(cause)
                }
                _ => fault(
                    "XCAP",
                    failure,
                    "check that an XCAP server, and with https:// a TLS one, is on this port",
                ),
            }
        })
    }

    fn judge_answer(&mut self, response: &Response<Bytes>) -> Result<(), Fault> {
        let found = describe(response);
        let says = |refusal: Refusal| Refusal::in_response(response) == Some(refusal);
        if says(Refusal::UnknownPeer) {
            return Err(self.we_are_refused(found));
        }
        self.pass("our certificate", "the partner does not refuse it");
        let fix = match response.status() {
            _ if says(Refusal::OutsideRoot) => "correct the path of xcap_root in the route file".into(),
            _ if says(Refusal::NoRoute) => {
                "the partner does not own what groups in the route file says it does".into()
            }
            StatusCode::OK | StatusCode::NOT_FOUND => {
                self.pass("XCAP", format!("{found}, a proper answer about a made-up group"));
                return Ok(());
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => format!(
                "the partner must know {} as our psi, and own the IDs in the route file's groups",
                self.snapshot.provider.psi
            ),
            StatusCode::LOOP_DETECTED => {
                "the root leads back to us, or the partner has our provider.name".into()
            }
            status if status.is_server_error() => {
                "the link is sound, but the partner's GMS or store is failing".into()
            }
            _ => "check xcap_root and directory in the route file".into(),
        };
        Err(fault("XCAP", found, fix))
    }
}

fn fault(step: &'static str, found: impl std::fmt::Display, fix: impl Into<String>) -> Fault {
    Fault { step, found: found.to_string(), fix: fix.into() }
}

fn tls_error(cause: &io::Error) -> Option<&TlsError> {
    cause.get_ref()?.downcast_ref()
}
