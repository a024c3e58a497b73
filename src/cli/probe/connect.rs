//! The steps that every server has: its name, TCP, TLS, and both certificates.

use std::fmt::Display;
use std::io;

use bytes::Bytes;
use http::Response;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::report::{Fault, Report};
use crate::config::Snapshot;
use crate::net::dial;
use crate::net::socket::Socket;
use crate::tls::{self, Flaw, Purpose};
use crate::upstream::{self, Call, Cause, Link};
use crate::xcap::XcapRoot;

pub type Chain = Vec<CertificateDer<'static>>;

pub struct Prober<'a> {
    pub snapshot: &'a Snapshot,
    pub link: &'a Link,
    pub report: Report,
}

impl Prober<'_> {
    /// Gives the server's certificates, if it speaks TLS.
    pub async fn reach(&mut self, root: &XcapRoot) -> Result<Option<Chain>, Fault> {
        let socket = self.connect(root.host(), root.port()).await?;
        if !root.is_https() {
            self.report.warn("TLS", "not used, so neither side can know the other");
            return Ok(None);
        }
        self.shake_hands(socket, root.host()).await.map(Some)
    }

    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(self.snapshot.limits.link.timeout, work)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
    }

    pub async fn connect(&mut self, host: &str, port: u16) -> Result<Socket, Fault> {
        let found = self.in_time(dial::resolve(host, port)).await;
        let addresses = found.map_err(|cause| {
            Fault::new("name", cause, format!("correct {host} in the configuration, or add it to DNS"))
        })?;
        let addresses: Vec<_> = addresses.iter().map(|address| address.ip().to_string()).collect();
        self.report.pass("name", format!("{host} is {}", addresses.join(", ")));
        let socket = self.in_time(dial::host(host, port)).await.map_err(|cause| {
            let fix = match cause.kind() {
                io::ErrorKind::ConnectionRefused => {
                    format!("nothing listens on port {port}: check the port, and that the server is running")
                }
                _ => format!("open the network and both firewalls for port {port}"),
            };
            Fault::new("TCP", cause, fix)
        })?;
        self.report.pass("TCP", format!("connected to port {port}"));
        Ok(socket)
    }

    pub async fn shake_hands(&mut self, socket: Socket, host: &str) -> Result<Chain, Fault> {
        let connector = self
            .link
            .tls()
            .ok_or_else(|| Fault::new("TLS", "no authority to verify it by", "set ca in the route file"))?;
        let stream = self
            .in_time(upstream::secure(socket, host, connector))
            .await
            .map_err(|cause| self.explain_tls(&cause))?;
        let session = stream.get_ref().1;
        let chain = session.peer_certificates().unwrap_or_default().to_vec();
        let version = session.protocol_version().and_then(|version| version.as_str());
        self.report.pass("TLS", version.unwrap_or_default().replace('_', "."));
        let expiry = chain.first().and_then(tls::expiry).unwrap_or_default();
        self.report.pass("its certificate", format!("we accept it; it expires at {expiry}"));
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
            None => {
                return Fault::new("TLS", tls::in_words(cause), "check that this port speaks TLS 1.2 or 1.3");
            }
        };
        Fault::new("its certificate", tls::in_words(cause), fix)
    }

    /// A server seldom says why, so we look at what we showed it.
    fn we_are_refused(&self, found: impl Display) -> Fault {
        let fix = match &self.link.settings().credentials {
            None => "we have no certificate to show: add the [tls] table".into(),
            Some(ours) if let Some(expiry) = ours.expiry().filter(|expiry| *expiry < crate::format::clock::Timestamp::now()) => {
                format!("a certificate in our chain expired at {expiry}: renew it")
            }
            Some(ours) if !ours.suits(Purpose::Client) => {
                "our certificate lacks clientAuth: name one that has it in tls.client_cert, or in cert in the route file".into()
            }
            Some(ours) if ours.names().is_empty() => {
                "our certificate has no DNS or URI subject alternative name (SAN): get one that has".into()
            }
            Some(ours) => format!(
                "the other side's file for us needs one of {:?} as cert_name, and {:?} in ca. If that is an intermediate authority, add its certificate to our certificate's file instead. If the other side is an xcap-gateway, its log has the cause",
                ours.names(),
                ours.chain().last().map(tls::issuer).unwrap_or_default()
            ),
        };
        Fault::new("our certificate", found, fix)
    }

    pub async fn ask(&self, root: &XcapRoot, call: &Call<'_>) -> Result<Response<Bytes>, Fault> {
        let response =
            self.link.ask(root, call, &self.snapshot.limits.link).await.map_err(|failure| match &failure
                .cause
            {
                Cause::Refused(_) => self.we_are_refused(&failure),
                // In TLS 1.3 a server judges the client's certificate after the handshake seems done.
                Cause::Broken(cause) if root.is_https() && cause.kind() == io::ErrorKind::ConnectionReset => {
                    self.we_are_refused(&failure)
                }
                _ => Fault::new(
                    "XCAP",
                    failure,
                    "check that an XCAP server, and with https:// a TLS one, is on this port",
                ),
            })?;
        if root.is_https() && response.status() == http::StatusCode::BAD_REQUEST {
            return Err(self.we_are_refused(
                "it answers 400, as a proxy does that refuses a certificate after the handshake",
            ));
        }
        Ok(response)
    }
}
