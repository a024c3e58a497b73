//! The certificates and key sets that a KMS's responses give, each of them validated.

use std::sync::Arc;
use std::time::Duration;

use super::response::{Certificate, IssuedKeys, Response, Validity};
use crate::mikey::{Domain, Error, KeySet, NtpTime, Party, UidForm, eccsi, sakke};
use crate::xcap::xml::Excerpt;

#[derive(Default)]
pub struct Keyring {
    home_uri: String,
    domains: Vec<(Certificate, Arc<Domain>)>,
    key_sets: Vec<(Validity, Arc<KeySet>)>,
}

impl Keyring {
    /// The keyring of all that is good in some responses, and what is wrong with the rest, each
    /// with the name of its response. What `previous` has validated is not validated again.
    pub fn of<'a, N: Copy>(
        texts: impl IntoIterator<Item = (N, &'a str)>,
        previous: Option<&Self>,
    ) -> (Self, Vec<(N, String)>) {
        let (mut keyring, mut problems, mut responses) = (Self::default(), Vec::new(), Vec::new());
        for (name, text) in texts {
            match Response::parse(text) {
                Ok(response) => responses.push((name, response)),
                Err(cause) => problems.push((name, cause)),
            }
        }
        for (name, response) in &responses {
            let added = response
                .certificates
                .iter()
                .map(|certificate| keyring.add_certificate(certificate, previous));
            problems.extend(added.filter_map(Result::err).map(|cause| (*name, cause)));
        }
        for (name, response) in &responses {
            let added = response.key_sets.iter().map(|issued| keyring.add_key_set(issued, previous));
            problems.extend(added.filter_map(Result::err).map(|cause| (*name, cause)));
        }
        (keyring, problems)
    }

    fn add_certificate(&mut self, certificate: &Certificate, previous: Option<&Self>) -> Result<(), String> {
        if certificate.is_root && self.has_home() && self.home_uri != certificate.uri {
            return Err(format!(
                "both {} and {} have the Role \"Root\"; that of a partner's KMS must have the Role \"External\"",
                Excerpt(&self.home_uri),
                Excerpt(&certificate.uri)
            ));
        }
        let mut known =
            self.domains.iter().chain(previous.into_iter().flat_map(|previous| &previous.domains));
        let is_same = |other: &Certificate| {
            Certificate { validity: other.validity, is_root: other.is_root, ..certificate.clone() } == *other
        };
        let domain = match known.find(|(other, _)| is_same(other)) {
            Some((_, domain)) => domain.clone(),
            None => domain_of(certificate)
                .map_err(|cause| format!("in the certificate of {}, {cause}", Excerpt(&certificate.uri)))?
                .into(),
        };
        if certificate.is_root {
            self.home_uri.clone_from(&certificate.uri);
        }
        self.domains.push((certificate.clone(), domain));
        Ok(())
    }

    /// RFC 6507 section 5.1.2 and RFC 6508 section 6.1.2, under whichever form of UID they hold for.
    fn add_key_set(&mut self, issued: &IssuedKeys, previous: Option<&Self>) -> Result<(), String> {
        let wrong = |cause: &dyn std::fmt::Display| {
            format!("the keys of {} for period {}: {cause}", Excerpt(&issued.user), issued.period)
        };
        if issued.kms_uri != self.home_uri {
            return Err(wrong(&format_args!(
                "there is no root certificate of their KMS, {}",
                Excerpt(&issued.kms_uri)
            )));
        }
        let signing =
            eccsi::SigningKey::from_bytes(&issued.signing, &issued.token).map_err(|cause| wrong(&cause))?;
        let receiving = sakke::ReceiverKey::from_bytes(&issued.receiving).map_err(|cause| wrong(&cause))?;
        let domains =
            self.domains.iter().map(|(_, domain)| domain).filter(|domain| domain.uri == issued.kms_uri);
        let party = domains
            .flat_map(|domain| {
                UidForm::ALL.map(|form| Party { uri: issued.user.clone(), domain: domain.clone(), form })
            })
            .find(|party| signing.is_valid(&party.domain.authentication, &party.identifier(issued.period)))
            .ok_or_else(|| wrong(&"the signing key is not valid under the KMS's certificate"))?;
        let set = KeySet { party, period: issued.period, receiving, signing };
        let mut known =
            self.key_sets.iter().chain(previous.into_iter().flat_map(|previous| &previous.key_sets));
        let set = match known.find(|(_, other)| is_same_set(other, &set) && other.receiving == set.receiving)
        {
            Some((_, same)) => same.clone(),
            None if set.receiving.is_valid(&set.party.domain.encryption, &set.identifier()) => set.into(),
            None => return Err(wrong(&"the decryption key is not valid under the KMS's certificate")),
        };
        self.key_sets.push((issued.validity, set));
        Ok(())
    }

    pub fn has_home(&self) -> bool {
        !self.home_uri.is_empty()
    }

    pub fn home_uri(&self) -> &str {
        &self.home_uri
    }

    /// The length of a key period at our KMS.
    pub fn period(&self) -> Duration {
        let home = self.domains.iter().rfind(|(certificate, _)| certificate.is_root);
        Duration::from_secs(home.map_or(0, |(certificate, _)| certificate.period.get()))
    }

    /// The form of UID that our KMS uses, as our keys prove.
    pub fn form(&self) -> Option<UidForm> {
        self.key_sets.last().map(|(_, set)| set.party.form)
    }

    /// The newest certificate of a KMS that is valid at this time. One copy that says "revoked" is enough to revoke it.
    pub fn domain(&self, uri: &str, time: NtpTime) -> Option<Arc<Domain>> {
        let valid =
            self.domains.iter().filter(|(_, domain)| domain.uri == uri && self.is_valid(domain, time));
        valid.max_by_key(|(certificate, _)| certificate.validity.from).map(|(_, domain)| domain.clone())
    }

    fn is_valid(&self, domain: &Arc<Domain>, time: NtpTime) -> bool {
        let copies = || {
            self.domains.iter().filter(|(_, other)| Arc::ptr_eq(other, domain)).map(|(copy, _)| copy.validity)
        };
        copies().any(|copy| copy.covers(time)) && !copies().any(|copy| copy.is_revoked)
    }

    /// The key sets of all our identities that are valid at this time.
    pub fn key_sets(&self, time: NtpTime) -> impl Iterator<Item = &Arc<KeySet>> {
        let is_revoked = |set| {
            self.key_sets.iter().any(|(validity, other)| validity.is_revoked && is_same_set(other, set))
        };
        let usable = self.key_sets.iter().filter(move |(validity, set)| {
            validity.covers(time)
                && set.is_for(time)
                && self.is_valid(&set.party.domain, time)
                && !is_revoked(set)
        });
        usable.map(|(_, set)| set)
    }

    pub fn key_set(&self, uri: &str, time: NtpTime) -> Option<&Arc<KeySet>> {
        self.key_sets(time).filter(|set| set.party.uri == uri).last()
    }

    /// It differs between two times or two keyrings if what is valid does.
    pub fn outline(&self, time: NtpTime) -> Vec<usize> {
        let domains = self.domains.iter().filter(|(_, domain)| self.is_valid(domain, time));
        let addresses = domains.map(|(_, domain)| Arc::as_ptr(domain).addr());
        addresses.chain(self.key_sets(time).map(|set| Arc::as_ptr(set).addr())).collect()
    }

    /// Whose keys it has, for any period.
    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.key_sets.iter().map(|(_, set)| set.party.uri.as_str())
    }

    /// The first moment from `time` on for which it has no keys of an identity.
    pub fn end(&self, uri: &str, mut time: NtpTime) -> NtpTime {
        while let Some(set) = self.key_set(uri, time) {
            let of_sets = self
                .key_sets
                .iter()
                .filter(|(_, other)| Arc::ptr_eq(other, set))
                .map(|(validity, _)| validity.to);
            let of_domain = self
                .domains
                .iter()
                .filter(|(_, other)| Arc::ptr_eq(other, &set.party.domain))
                .map(|(copy, _)| copy.validity.to);
            let last_valid = of_sets.max().min(of_domain.max()).unwrap_or(time);
            let next = set
                .party
                .domain
                .start_of(set.period.saturating_add(1))
                .min(NtpTime(last_valid.0.saturating_add(1)));
            if next <= time {
                break;
            }
            time = next;
        }
        time
    }
}

fn is_same_set(a: &KeySet, b: &KeySet) -> bool {
    Arc::ptr_eq(&a.party.domain, &b.party.domain)
        && (&a.party.uri, a.period, &a.signing.token) == (&b.party.uri, b.period, &b.signing.token)
}

fn domain_of(certificate: &Certificate) -> Result<Domain, Error> {
    Ok(Domain {
        uri: certificate.uri.clone(),
        period: certificate.period,
        offset: certificate.offset,
        encryption: sakke::PublicKey::from_bytes(&certificate.encryption)?,
        authentication: eccsi::PublicKey::from_bytes(&certificate.authentication)
            .ok_or(Error::Invalid("PubAuthKey"))?,
    })
}
