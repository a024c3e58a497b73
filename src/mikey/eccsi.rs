//! ECCSI (RFC 6507) on P-256: signing as an identifier.

use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::elliptic_curve::{Group, PrimeField};
use p256::{FieldBytes, ProjectivePoint, Scalar};
use zeroize::Zeroizing;

use super::{Error, random, sha256};

pub const POINT_BYTES: usize = 65;
pub const SIGNATURE_BYTES: usize = 64 + POINT_BYTES;

/// A point of the curve other than the identity: a KMS's key (KPAK), or a validation token (PVT).
#[derive(Clone, PartialEq)]
pub struct PublicKey {
    point: ProjectivePoint,
    bytes: [u8; POINT_BYTES],
}

/// A secret signing key (SSK) with its PVT.
pub struct SigningKey {
    secret: Zeroizing<Scalar>,
    pub token: PublicKey,
}

/// A KMS's secret authentication key (KSAK).
pub struct MasterKey(Zeroizing<Scalar>);

pub struct Signature {
    r: [u8; 32],
    s: Scalar,
    token: PublicKey,
}

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let point = p256::PublicKey::from_sec1_bytes(bytes).ok()?.to_projective();
        Some(Self { point, bytes: bytes.try_into().ok()? })
    }

    fn of(secret: &Scalar) -> Result<Self, Error> {
        let point = ProjectivePoint::mul_by_generator(secret);
        let bytes = point.to_affine().to_sec1_point(false).as_bytes().try_into();
        Ok(Self { point, bytes: bytes.map_err(|_| Error::Invalid("zero"))? })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// HS, which binds a token to this KMS and an identifier.
    fn bind(&self, identifier: &[u8], token: &Self) -> [u8; 32] {
        let generator = p256::AffinePoint::GENERATOR.to_sec1_point(false);
        sha256(&[generator.as_bytes(), &self.bytes, identifier, &token.bytes])
    }

    /// Section 5.2.2.
    pub fn verify(&self, identifier: &[u8], message: &[u8], signature: &Signature) -> Result<(), Error> {
        let Signature { r, s, token } = signature;
        let bound = self.bind(identifier, token);
        let signer = token.point * reduced(bound) + self.point;
        let hashed = reduced(sha256(&[&bound, r, message]));
        let point = ProjectivePoint::mul_by_generator(&(hashed * s)) + signer * (reduced(*r) * s);
        (point.to_affine().x().as_slice() == r && *r != [0; 32]).then_some(()).ok_or(Error::BadSignature)
    }
}

impl SigningKey {
    /// The secret may lack its leading zeros.
    pub fn from_bytes(secret: &[u8], token: &[u8]) -> Result<Self, Error> {
        let token = PublicKey::from_bytes(token).ok_or(Error::Invalid("UserPubTokenPVT"))?;
        Ok(Self { secret: scalar(secret).ok_or(Error::Invalid("UserSigningKeySSK"))?, token })
    }

    pub fn secret_bytes(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.secret.to_bytes().into())
    }

    /// Whether this KMS has issued it for this identifier (section 5.1.2).
    pub fn is_valid(&self, kms: &PublicKey, identifier: &[u8]) -> bool {
        ProjectivePoint::mul_by_generator(&self.secret)
            - self.token.point * reduced(kms.bind(identifier, &self.token))
            == kms.point
    }

    /// Section 5.2.1.
    pub fn sign(
        &self,
        kms: &PublicKey,
        identifier: &[u8],
        message: &[u8],
    ) -> Result<[u8; SIGNATURE_BYTES], Error> {
        self.sign_with(&*ephemeral()?, kms, identifier, message)
    }

    pub(super) fn sign_with(
        &self,
        j: &Scalar,
        kms: &PublicKey,
        identifier: &[u8],
        message: &[u8],
    ) -> Result<[u8; SIGNATURE_BYTES], Error> {
        let r: [u8; 32] = ProjectivePoint::mul_by_generator(j).to_affine().x().into();
        let hashed = reduced(sha256(&[&kms.bind(identifier, &self.token), &r, message]));
        let inverse = Zeroizing::new(hashed + reduced(r) * *self.secret).invert().into_option();
        let s = *Zeroizing::new(inverse.ok_or(Error::Invalid("zero"))?) * j;
        [&r[..], &s.to_bytes(), &self.token.bytes]
            .concat()
            .try_into()
            .map_err(|_| Error::Invalid("the signature"))
    }
}

impl MasterKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        scalar(bytes).map(Self).ok_or(Error::Invalid("the master key"))
    }

    pub fn public(&self) -> Result<PublicKey, Error> {
        PublicKey::of(&self.0)
    }

    /// Section 5.1.1.
    pub fn issue(&self, identifier: &[u8]) -> Result<SigningKey, Error> {
        self.issue_with(&*ephemeral()?, identifier)
    }

    pub(super) fn issue_with(&self, v: &Scalar, identifier: &[u8]) -> Result<SigningKey, Error> {
        let token = PublicKey::of(v)?;
        Ok(SigningKey {
            secret: (*self.0 + reduced(self.public()?.bind(identifier, &token)) * v).into(),
            token,
        })
    }
}

impl Signature {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let read = || {
            let (r, rest) = bytes.split_first_chunk()?;
            let (s, token) = rest.split_at_checked(32)?;
            Some(Self { r: *r, s: *scalar(s)?, token: PublicKey::from_bytes(token)? })
        };
        read().ok_or(Error::Invalid("the signature"))
    }
}

fn reduced(bytes: [u8; 32]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(bytes))
}

/// A number from 1 to the order less one.
pub(super) fn scalar(bytes: &[u8]) -> Option<Zeroizing<Scalar>> {
    let mut padded = Zeroizing::new([0; 32]);
    padded.get_mut(32_usize.checked_sub(bytes.len())?..)?.copy_from_slice(bytes);
    Scalar::from_repr((*padded).into()).into_option().filter(|number| *number != Scalar::ZERO).map(Into::into)
}

fn ephemeral() -> Result<Zeroizing<Scalar>, Error> {
    loop {
        if let Some(number) = scalar(&*random::<32>()?) {
            return Ok(number);
        }
    }
}
