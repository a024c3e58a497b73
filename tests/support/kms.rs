//! A key management server, and members who open the keys that they are sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use xcap_gateway::mikey::{self, Domain, KeyMaterial, KeySet, NtpTime, Party, UidForm, eccsi, sakke};

use super::{Phone, Provider, has_state, now};

pub const DECADE: u64 = 10 * 365 * 86_400;

pub struct Kms {
    pub domain: Arc<Domain>,
    pub form: UidForm,
    encryption: sakke::MasterKey,
    authentication: eccsi::MasterKey,
}

pub fn hex(bytes: &[u8]) -> String {
    base16ct::lower::encode_string(bytes)
}

pub fn unhex(text: &str) -> Vec<u8> {
    base16ct::mixed::decode_vec(text).unwrap()
}

/// The entry for a group's keys.
pub fn keys_of(id: &str) -> String {
    format!(
        "org.3gpp.MCPTT-GKTP/global/byGroupID/{id}/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp=urn:3gpp:ns:mcpttGKTP:1.0)"
    )
}

impl Kms {
    /// That of `{name}.example`, with key periods of so many seconds.
    pub fn new(name: &str, period: u64) -> Arc<Self> {
        Self::with_form(name, period, UidForm::Octets)
    }

    pub fn with_form(name: &str, period: u64, form: UidForm) -> Arc<Self> {
        let encryption = sakke::MasterKey::from_bytes(&*mikey::random::<127>().unwrap()).unwrap();
        let authentication = eccsi::MasterKey::from_bytes(&*mikey::random::<31>().unwrap()).unwrap();
        let domain = Domain {
            uri: format!("kms.{name}.example"),
            period: period.try_into().unwrap(),
            offset: 0,
            encryption: encryption.public().unwrap(),
            authentication: authentication.public().unwrap(),
        };
        Arc::new(Self { domain: domain.into(), form, encryption, authentication })
    }

    pub fn period(&self) -> u64 {
        self.domain.period_at(NtpTime::of_unix(now()))
    }

    pub fn party(&self, user: &str) -> Party {
        Party { uri: user.into(), domain: self.domain.clone(), form: self.form }
    }

    pub fn issue(&self, user: &str, period: u64) -> KeySet {
        let identifier = self.party(user).identifier(period);
        KeySet {
            party: self.party(user),
            period,
            receiving: self.encryption.issue(&identifier).unwrap(),
            signing: self.authentication.issue(&identifier).unwrap(),
        }
    }

    /// A response with its certificate, in the role `Root` or `External`.
    pub fn certificate(&self, role: &str) -> String {
        let Domain { uri, period, encryption, authentication, .. } = &*self.domain;
        kms_response(&format!(
            "<KmsCertificate Role='{role}'><KmsUri>{uri}</KmsUri><UserKeyPeriod>{period}</UserKeyPeriod><UserKeyOffset>0</UserKeyOffset>\
             <PubEncKey>{}</PubEncKey><PubAuthKey>{}</PubAuthKey></KmsCertificate>",
            hex(&encryption.to_bytes()),
            hex(authentication.as_bytes())
        ))
    }

    pub fn key_set(&self, user: &str, period: u64) -> String {
        let KeySet { receiving, signing, .. } = self.issue(user, period);
        kms_response(&format!(
            "<KmsKeySet><KmsUri>{}</KmsUri><UserUri>{user}</UserUri><KeyPeriodNo>{period}</KeyPeriodNo><UserDecryptKey>{}</UserDecryptKey>\
             <UserSigningKeySSK>{}</UserSigningKeySSK><UserPubTokenPVT>{}</UserPubTokenPVT></KmsKeySet>",
            self.domain.uri,
            hex(&*receiving.to_bytes()),
            hex(&*signing.secret_bytes()),
            hex(signing.token.as_bytes())
        ))
    }
}

pub fn kms_response(content: &str) -> String {
    format!(
        "<KmsResponse xmlns='urn:3gpp:ns:mcsecKMSInterface:1.0'><KmsMessage>{content}</KmsMessage></KmsResponse>"
    )
}

impl Provider {
    /// Configures `[sip]`, and `[keys]` with a folder of a new KMS's responses.
    pub fn with_kms(&mut self, keys: &str) -> Arc<Kms> {
        let kms = Kms::new(&self.name, DECADE);
        self.under(&kms, keys);
        kms
    }

    pub fn under(&mut self, kms: &Kms, keys: &str) -> &mut Self {
        self.write("kms/init.xml", kms.certificate("Root"));
        for (name, period) in [("kms/now.xml", kms.period()), ("kms/next.xml", kms.period() + 1)] {
            self.write(name, kms.key_set(&self.id("gms"), period));
        }
        self.write("seal.key", "5e".repeat(32));
        self.with_sip("notify_interval = '50ms'\nkeep_subscriptions = true")
            .with_admin()
            .set("[keys]", &format!("kms = 'kms'\nseal_key = 'seal.key'\n{keys}"))
    }

    /// Routes to a partner, whose users then get our keys.
    pub fn route_with_keys(&self, partner: &Self, kms: &Kms, extra: &str) {
        self.write(&format!("kms/{}.xml", partner.name), kms.certificate("External"));
        self.route(partner, &format!("{}\nkms_uri = '{}'\n{extra}", partner.sip_hop("tls"), kms.domain.uri));
    }
}

/// Each MIKEY message in a notification, with the temporary group that it is listed under.
pub fn payloads(body: &str) -> Vec<(Option<String>, Vec<u8>)> {
    let document = roxmltree::Document::parse(body).unwrap();
    let all = document.descendants().filter(|node| node.has_tag_name(("urn:3gpp:ns:mcpttGKTP:1.0", "GKTP")));
    all.map(|node| {
        (
            node.parent().unwrap().attribute("temporary-MCPTT-group-ID").map(Into::into),
            unhex(node.text().unwrap()),
        )
    })
    .collect()
}

/// What all members must agree on.
#[derive(Debug, Clone, PartialEq)]
pub struct GroupKey {
    pub key: [u8; 16],
    pub id: u32,
    pub rand: Vec<u8>,
    pub activation: u64,
}

/// A phone that has subscribed to one group's keys.
pub struct Member {
    pub phone: Phone,
    recipient: (String, Arc<Kms>),
    signer: Party,
}

impl Member {
    /// Subscribes at `home`, to a group of the provider with the KMS `owners`.
    pub fn subscribe(home: &Provider, user: &str, id: &str, [own, owners]: [&Arc<Kms>; 2]) -> Self {
        let mut member = Self::new(Phone::udp(home), &home.id(user), [own, owners]);
        member.phone.subscribe(&home.token(user), &[&keys_of(id)]).is(200);
        member
    }

    pub fn new(phone: Phone, user: &str, [own, owners]: [&Arc<Kms>; 2]) -> Self {
        Self {
            phone,
            recipient: (user.into(), own.clone()),
            signer: owners.party(&owners.domain.uri.replace("kms.", "sip:gms@")),
        }
    }

    /// The keys in a notification, by the group that each says it is of.
    pub fn open(&self, body: &str) -> BTreeMap<String, GroupKey> {
        let (user, kms) = &self.recipient;
        let open = |(temporary, bytes): (Option<String>, Vec<u8>)| {
            let message = mikey::Message::parse(&bytes).unwrap();
            assert_eq!(message.sender, Some(mikey::Name::Uri(self.signer.uri.clone())));
            message.verify(&self.signer.domain, &self.signer.identifier_at(message.time)).unwrap();
            let KeyMaterial { key, id, rand, parameters } =
                message.open(&kms.issue(user, kms.domain.period_at(message.time))).unwrap();
            let mut parameters = parameters.unwrap();
            assert!(temporary.is_none_or(|id| parameters.groups == [id]) && parameters.status == 1);
            (parameters.groups.remove(0), GroupKey { key: *key, id, rand, activation: parameters.activation })
        };
        payloads(body).into_iter().map(open).collect()
    }

    /// Reads notifications until one has exactly so many keys.
    pub fn keys(&mut self, count: usize) -> BTreeMap<String, GroupKey> {
        loop {
            let body = has_state(self.phone.notified(), "active").body;
            if payloads(&body).len() == count && body.contains("GKTPs") {
                return self.open(&body);
            }
        }
    }

    pub fn key(&mut self) -> GroupKey {
        self.keys(1).pop_first().unwrap().1
    }

    /// Reads notifications until one has another key than `old`.
    pub fn key_after(&mut self, old: &GroupKey) -> GroupKey {
        let new = std::iter::repeat_with(|| self.key()).find(|key| key != old).unwrap();
        assert!(
            new.key != old.key && new.id != old.id && new.rand != old.rand && new.activation > old.activation
        );
        new
    }

    /// Reads notifications until it is told that the keys are gone. None may have another key than `old`.
    pub fn is_cut_off(&mut self, old: &GroupKey) {
        for notification in self.phone.notified_of("exists=\"false\"") {
            assert!(self.open(&notification.body).values().all(|key| key == old));
        }
    }
}
