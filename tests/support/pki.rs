//! Certificates, keys and tokens, made afresh for each test.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde_json::{Value, json};

pub const SCOPE: &str = "3gpp:mc:ptt_group_management_service";

pub struct Ca(CertifiedIssuer<'static, KeyPair>);

#[derive(Clone)]
pub struct Cert {
    pub pem: String,
    pub key: String,
    serial: u64,
}

fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

pub fn client_trusting(
    roots: RootCertStore,
) -> rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
    ClientConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

impl Ca {
    pub fn new(name: &str) -> Self {
        Self(CertifiedIssuer::self_signed(Self::parameters(name), new_key()).unwrap())
    }

    pub fn intermediate(&self, name: &str) -> Self {
        Self(CertifiedIssuer::signed_by(Self::parameters(name), new_key(), &self.0).unwrap())
    }

    fn parameters(name: &str) -> CertificateParams {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(rcgen::DnType::CommonName, format!("{name} CA"));
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        parameters
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for `name` and for loopback.
    pub fn issue(&self, name: &str) -> Cert {
        self.issue_until(&[name, "127.0.0.1"], date_time_ymd(2200, 1, 1))
    }

    pub fn issue_until(&self, names: &[&str], not_after: time::OffsetDateTime) -> Cert {
        self.issue_with(names, |parameters| parameters.not_after = not_after)
    }

    pub fn issue_with(&self, names: &[&str], change: impl FnOnce(&mut CertificateParams)) -> Cert {
        let (uris, hosts): (Vec<String>, Vec<String>) =
            names.iter().map(ToString::to_string).partition(|name| name.contains(':'));
        let mut parameters = CertificateParams::new(hosts).unwrap();
        parameters
            .subject_alt_names
            .extend(uris.into_iter().map(|uri| rcgen::SanType::URI(uri.try_into().unwrap())));
        let (key, serial) = (new_key(), fastrand::u64(1 << 56..1 << 62));
        parameters.serial_number = Some(serial.into());
        change(&mut parameters);
        Cert { pem: parameters.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem(), serial }
    }

    /// A revocation list in PEM.
    pub fn revoke(&self, cert: &Cert) -> String {
        self.list(1, &[cert])
    }

    pub fn list(&self, number: u64, revoked: &[&Cert]) -> String {
        let entry = |cert: &&Cert| rcgen::RevokedCertParams {
            serial_number: cert.serial.into(),
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = rcgen::CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(2200, 1, 1),
            crl_number: number.into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        list.signed_by(&self.0).unwrap().pem().unwrap()
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots
    }

    /// A client that trusts this authority.
    pub fn client_with_groups(
        &self,
        kx_groups: Vec<&'static dyn rustls::crypto::SupportedKxGroup>,
    ) -> ClientConfig {
        let provider =
            rustls::crypto::CryptoProvider { kx_groups, ..rustls::crypto::aws_lc_rs::default_provider() };
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap();
        builder.with_root_certificates(roots).with_no_client_auth()
    }

    pub fn client(&self, cert: Option<&Cert>) -> ClientConfig {
        let builder = client_trusting(self.roots());
        match cert {
            Some(cert) => builder.with_client_auth_cert(cert.chain(), cert.private_key()).unwrap(),
            None => builder.with_no_client_auth(),
        }
    }
}

/// As public authorities issue them.
pub fn for_servers_only(parameters: &mut CertificateParams) {
    parameters.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
}

impl Cert {
    /// It says that it is an authority, as one from `openssl req -x509` does.
    pub fn self_signed(name: &str) -> Self {
        let (mut parameters, key) =
            (CertificateParams::new([name.into(), "127.0.0.1".into()]).unwrap(), new_key());
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self { pem: parameters.self_signed(&key).unwrap().pem(), key: key.serialize_pem(), serial: 0 }
    }

    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![CertificateDer::from_pem_slice(self.pem.as_bytes()).unwrap()]
    }

    fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap()
    }

    /// A server with this certificate, which demands one from `clients` if that is given.
    pub fn server(&self, clients: Option<&Ca>) -> Arc<ServerConfig> {
        let verifier = match clients {
            Some(ca) => {
                rustls::server::WebPkiClientVerifier::builder_with_provider(ca.roots().into(), crypto())
                    .build()
                    .unwrap()
            }
            None => rustls::server::WebPkiClientVerifier::no_client_auth(),
        };
        ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier)
            .with_single_cert(self.chain(), self.private_key())
            .unwrap()
            .into()
    }
}

/// An identity server's signing key.
pub struct Signer {
    pair: KeyPair,
    key: EncodingKey,
    pub header: Header,
}

impl Signer {
    pub fn new(algorithm: Algorithm) -> Self {
        let (kind, read): (_, fn(&[u8]) -> _) = match algorithm {
            Algorithm::ES256 => (&rcgen::PKCS_ECDSA_P256_SHA256, EncodingKey::from_ec_pem),
            Algorithm::ES384 => (&rcgen::PKCS_ECDSA_P384_SHA384, EncodingKey::from_ec_pem),
            Algorithm::EdDSA => (&rcgen::PKCS_ED25519, EncodingKey::from_ed_pem),
            _ => (&rcgen::PKCS_RSA_SHA256, EncodingKey::from_rsa_pem),
        };
        let pair = KeyPair::generate_for(kind).unwrap();
        Self { key: read(pair.serialize_pem().as_bytes()).unwrap(), pair, header: Header::new(algorithm) }
    }

    pub fn with_id(mut self, id: &str) -> Self {
        self.header.kid = Some(id.into());
        self
    }

    pub fn pem(&self) -> String {
        self.pair.public_key_pem()
    }

    pub fn private_pem(&self) -> String {
        self.pair.serialize_pem()
    }

    pub fn jwk(&self) -> Value {
        let mut jwk = match self.header.alg {
            Algorithm::EdDSA => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": URL_SAFE_NO_PAD.encode(self.pair.public_key_raw())})
            }
            algorithm => json!(jsonwebtoken::jwk::Jwk::from_encoding_key(&self.key, algorithm).unwrap()),
        };
        jwk["kid"] = json!(self.header.kid);
        jwk
    }

    /// A good token for `user`, with `changes` made to its claims. A null removes one.
    pub fn token(&self, user: &str, changes: &Value) -> String {
        let mut claims = json!({"mcptt_id": user, "scope": format!("openid {SCOPE}"), "client_id": "phone", "exp": now() + 7200});
        let map = claims.as_object_mut().unwrap();
        map.extend(changes.as_object().cloned().unwrap_or_default());
        map.retain(|_, value| !value.is_null());
        jsonwebtoken::encode(&self.header, &claims, &self.key).unwrap()
    }
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}
