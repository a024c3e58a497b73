//! A phone of the demo, which subscribes to a group's key and opens it with its own keys.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::UdpSocket;

use super::provider::Provider;
use crate::hop::SipTransport;
use crate::mikey::{Domain, KeyMaterial, KeySet, Message};
use crate::sip::message::framing::{self, Frame};
use crate::sip::message::{self, Headers, Method, Reply, Request};
use crate::sip::notifier::{EVENT, body, key_element};
use crate::xcap::xml::XmlLimits;

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Phone {
    socket: UdpSocket,
    keys: KeySet,
    /// The Request-URI, and the headers that every request of its dialog has.
    dialog: (String, Headers),
    to: String,
    /// The ID of the last key that it has opened.
    key_id: Option<u32>,
}

impl Phone {
    /// Subscribes at the user's own provider.
    pub async fn subscribe(home: &Provider, user: &str, group_selector: &str) -> Result<Self> {
        let (snapshot, kms) = (home.snapshot(), home.kms()?);
        let listener =
            snapshot.startup.sip.listeners.iter().find(|listener| listener.transport == SipTransport::Udp);
        let (sip, listener) = snapshot.sip.as_ref().zip(listener).context("[sip] does not listen on UDP")?;
        let socket = UdpSocket::bind("127.0.0.1:0").await?;
        socket.connect(listener.address).await?;
        let (own, (media_type, body)) = (
            socket.local_addr()?,
            body::with_token(&home.token(user)?, &[&key_element::uri(group_selector)]),
        );
        let headers = Headers::default()
            .with("From", format!("<{user}>;tag={}", message::token()))
            .with("Call-ID", message::token())
            .with("Contact", format!("<sip:{own}>"))
            .with("Event", EVENT);
        let (keys, to) = (kms.issue(user, kms.next_periods(1).start)?, format!("<{}>", sip.proxy_psi));
        let phone = Self { socket, keys, dialog: (sip.proxy_psi.to_string(), headers), to, key_id: None };
        phone
            .send(Headers::default().with("CSeq", "1 SUBSCRIBE").with("Content-Type", media_type), body)
            .await?;
        Ok(phone)
    }

    pub async fn unsubscribe(mut self) -> Result<()> {
        self.send(Headers::default().with("CSeq", "2 SUBSCRIBE").with("Expires", "0"), String::new()).await?;
        while !self
            .notified()
            .await?
            .headers
            .get("Subscription-State")
            .is_some_and(|state| state.is("terminated"))
        {}
        Ok(())
    }

    async fn send(&self, own: Headers, body: String) -> Result<()> {
        let ((uri, headers), via) = (
            self.dialog.clone(),
            format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.socket.local_addr()?, message::token()),
        );
        let first = own.with("Via", via).with("To", self.to.clone());
        self.socket
            .send(&Request { method: Method::Subscribe, uri, headers, body: body.into() }.to_bytes(&first))
            .await?;
        Ok(())
    }

    /// The next new key that it is sent by a GMS under `kms`, or `None` when it is told that it has none any more.
    pub async fn next_key(&mut self, signer: &str, kms: &Domain) -> Result<Option<KeyMaterial>> {
        loop {
            let body = String::from_utf8(self.notified().await?.body)?;
            if let Some(bytes) = key_element::messages(&body, XmlLimits::default()).first() {
                let message = Message::parse(bytes)?;
                message.verify(kms, &kms.uid(signer, kms.period_at(message.time)))?;
                let material = message.open(&self.keys)?;
                if self.key_id.replace(material.id) != Some(material.id) {
                    return Ok(Some(material));
                }
            } else if body.contains("exists=\"false\"") {
                return Ok(None);
            }
        }
    }

    /// Answers the next NOTIFY.
    async fn notified(&mut self) -> Result<Request> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = tokio::time::timeout(PATIENCE, self.socket.recv(&mut buffer))
                .await
                .context("a phone was sent no key")??;
            match buffer.get(..length).and_then(|bytes| framing::datagram(bytes, length)) {
                Some(Frame::Response(response)) => {
                    ensure!(response.status == 200, "a SUBSCRIBE got {}", response.status);
                    response.headers.get("To").inspect(|to| self.to = to.0.into());
                }
                Some(Frame::Request(request)) => {
                    self.socket.send(&Reply::ok().into_bytes(&request, self.socket.peer_addr()?)).await?;
                    return Ok(request);
                }
                _ => {}
            }
        }
    }
}
