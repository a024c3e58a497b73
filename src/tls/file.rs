//! Certificates, keys and revocation lists in the files that authorities hand out: PEM, DER, PKCS#7
//! and PKCS#12. Every block of a file is read, or is an error, or is listed as not understood.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::{Digest, Md5};
use p12_keystore::Pkcs12Archive;
use pkcs8::EncryptedPrivateKeyInfoRef;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::asn1_rs::{Any, Class, FromDer};
use x509_parser::{parse_x509_certificate, parse_x509_crl};

const NO_PASSPHRASE: &str = "it is encrypted; name a file with its passphrase in passphrase_file";
const WRONG_PASSPHRASE: &str = "the passphrase in passphrase_file does not open it";

/// What one file holds.
#[derive(Default)]
pub struct Contents {
    pub certificates: Vec<CertificateDer<'static>>,
    pub keys: Vec<PrivateKeyDer<'static>>,
    /// In DER.
    pub revocation_lists: Vec<Vec<u8>>,
    /// Any other PEM block, with its label.
    pub others: Vec<(String, Vec<u8>)>,
}

impl Contents {
    pub fn read(file: &[u8], passphrase: Option<&str>) -> Result<Self, String> {
        let mut contents = Self::default();
        // Text around the blocks may be in any encoding.
        let text = crate::format::text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file).into());
        if text.contains("-----BEGIN ") {
            contents.add_pem(&text, passphrase)?;
        } else {
            contents.add_der(base64(&text).as_deref().unwrap_or(file), passphrase)?;
        }
        Ok(contents)
    }

    /// Blocks may stand end to end, and a byte-order mark may stand before each.
    fn add_pem(&mut self, text: &str, passphrase: Option<&str>) -> Result<(), String> {
        if text.matches("-----END ").count() > text.matches("-----BEGIN ").count() {
            return Err("one of its PEM blocks has lost its BEGIN line".into());
        }
        for (number, block) in text.split("-----BEGIN ").enumerate().skip(1) {
            let (label, rest) = block.split_once("-----").unwrap_or((block, ""));
            let parts =
                rest.split_once(&format!("-----END {label}-----")).map(|(body, _)| split_headers(body));
            let (cipher, der) = parts
                .and_then(|(cipher, body)| Some((cipher, base64(body)?)))
                .ok_or_else(|| format!("its PEM block {number} is cut short or damaged"))?;
            self.add_block(label, cipher, der, passphrase)
                .map_err(|cause| format!("its PEM block {number}: {cause}"))?;
        }
        Ok(())
    }

    fn add_block(
        &mut self,
        label: &str,
        cipher: Option<&str>,
        der: Vec<u8>,
        passphrase: Option<&str>,
    ) -> Result<(), String> {
        if let Some(cipher) = cipher {
            let key = decrypt_traditional(cipher, der, passphrase.ok_or(NO_PASSPHRASE)?)?;
            self.keys.push(key.try_into().map_err(|_| WRONG_PASSPHRASE)?);
            return Ok(());
        }
        match label {
            // What follows the certificate in such a block is OpenSSL's own.
            "TRUSTED CERTIFICATE" => self.add_der(objects(&der).next().unwrap_or_default(), passphrase),
            "CERTIFICATE" | "X509 CERTIFICATE" | "X509 CRL" | "PKCS7" => self.add_der(&der, passphrase),
            "PRIVATE KEY" | "RSA PRIVATE KEY" | "EC PRIVATE KEY" | "ENCRYPTED PRIVATE KEY" => {
                self.add_der(&der, passphrase)
            }
            // It names the curve of the key that follows, which names it too.
            "EC PARAMETERS" => Ok(()),
            _ => {
                self.others.push((label.into(), der));
                Ok(())
            }
        }
    }

    /// Any number of objects, end to end.
    fn add_der(&mut self, der: &[u8], passphrase: Option<&str>) -> Result<(), String> {
        const UNKNOWN: &str =
            "it is not a certificate, a key or a revocation list in PEM, DER, PKCS#7 or PKCS#12";
        if objects(der).map(<[u8]>::len).sum::<usize>() < der.trim_ascii_end().len().max(1) {
            return Err(UNKNOWN.into());
        }
        for object in objects(der) {
            if parse_x509_certificate(object).is_ok() {
                self.certificates.push(object.to_vec().into());
            } else if parse_x509_crl(object).is_ok() {
                self.revocation_lists.push(object.to_vec());
            } else if let Ok(encrypted) = EncryptedPrivateKeyInfoRef::try_from(object) {
                let key =
                    encrypted.decrypt(passphrase.ok_or(NO_PASSPHRASE)?).map_err(|_| WRONG_PASSPHRASE)?;
                self.keys.push(PrivateKeyDer::Pkcs8(key.as_bytes().to_vec().into()));
            } else if let parts @ [_, ..] = in_pkcs7(object).as_slice() {
                parts.iter().try_for_each(|part| self.add_der(part, passphrase))?;
            } else if is_pkcs12(object) {
                self.add_pkcs12(object, passphrase)?;
            } else {
                self.keys.push(object.to_vec().try_into().map_err(|_| UNKNOWN)?);
            }
        }
        Ok(())
    }

    fn add_pkcs12(&mut self, der: &[u8], passphrase: Option<&str>) -> Result<(), String> {
        let archive =
            Pkcs12Archive::from_pkcs12(der, passphrase.unwrap_or_default()).map_err(|error| match error {
                p12_keystore::error::Error::MacError(_) => {
                    passphrase.map_or(NO_PASSPHRASE, |_| WRONG_PASSPHRASE).into()
                }
                other => format!("it is PKCS#12 that cannot be read: {other}"),
            })?;
        self.certificates
            .extend(archive.certs.iter().map(|bag| CertificateDer::from(bag.cert.as_der().to_vec())));
        self.keys
            .extend(archive.keys.iter().map(|bag| PrivateKeyDer::Pkcs8(bag.key.as_der().to_vec().into())));
        Ok(())
    }
}

fn base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text.replace(|c: char| c.is_whitespace() || c == '\u{feff}', "")).ok()
}

/// The `DEK-Info` of a key in OpenSSL's traditional form, if it is encrypted, and the rest of the block.
fn split_headers(body: &str) -> (Option<&str>, &str) {
    match body.split_once("DEK-Info:").and_then(|(_, rest)| rest.split_once('\n')) {
        Some((cipher, rest)) => (Some(cipher.trim()), rest),
        None => (None, body),
    }
}

/// OpenSSL's traditional encryption: CBC, under a key that MD5 derives from the passphrase and the IV.
fn decrypt_traditional(dek_info: &str, mut der: Vec<u8>, passphrase: &str) -> Result<Vec<u8>, String> {
    fn decrypt<M: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv: &[u8], der: &mut [u8]) -> Option<Vec<u8>> {
        Some(
            M::new_from_slices(key.get(..M::key_size())?, iv)
                .ok()?
                .decrypt_padded::<Pkcs7>(der)
                .ok()?
                .to_vec(),
        )
    }
    let (cipher, hex) = dek_info.split_once(',').unwrap_or_default();
    let iv: Vec<u8> = (0..hex.len() / 2)
        .filter_map(|at| u8::from_str_radix(hex.get(2 * at..2 * at + 2)?, 16).ok())
        .collect();
    let round = |previous: &[u8]| {
        Md5::digest([previous, passphrase.as_bytes(), iv.get(..8).unwrap_or_default()].concat())
    };
    let first = round(&[]);
    let key = [first, round(&first)].concat();
    let plain = match cipher {
        "AES-128-CBC" => decrypt::<cbc::Decryptor<aes::Aes128>>(&key, &iv, &mut der),
        "AES-192-CBC" => decrypt::<cbc::Decryptor<aes::Aes192>>(&key, &iv, &mut der),
        "AES-256-CBC" => decrypt::<cbc::Decryptor<aes::Aes256>>(&key, &iv, &mut der),
        "DES-EDE3-CBC" => decrypt::<cbc::Decryptor<des::TdesEde3>>(&key, &iv, &mut der),
        _ => return Err("it is encrypted with neither AES nor triple DES".into()),
    };
    Ok(plain.ok_or(WRONG_PASSPHRASE)?)
}

/// Each whole DER object at the start of some bytes.
fn objects(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (rest, _) = Any::from_der(bytes).ok()?;
        let object = bytes.get(..bytes.len() - rest.len());
        bytes = rest;
        object
    })
}

/// The objects inside one.
fn fields(object: &[u8]) -> impl Iterator<Item = &[u8]> {
    objects(Any::from_der(object).map_or(&[], |(_, outer)| outer.data))
}

/// The certificates in a bundle, end to end, and likewise its revocation lists (RFC 2315 section 9.1).
fn in_pkcs7(object: &[u8]) -> Vec<&[u8]> {
    let signed_data = fields(object).nth(1).and_then(|content| fields(content).next()).unwrap_or_default();
    let parts = fields(signed_data).skip(3).filter_map(|field| Some(Any::from_der(field).ok()?.1));
    parts
        .filter(|part| part.class() == Class::ContextSpecific && !part.data.is_empty())
        .map(|part| part.data)
        .collect()
}

/// It begins with its version, which is 3 (RFC 7292 section 4).
fn is_pkcs12(object: &[u8]) -> bool {
    fields(object).next() == Some(&[2, 1, 3])
}
