//! SAKKE (RFC 6508): encrypting a key to an identifier.

use std::sync::{LazyLock, OnceLock};

use crypto_bigint::CtEq;
use zeroize::Zeroizing;

use super::comb::Comb;
use super::curve::{self, Element, FIELD_BYTES, Field, G, GENERATOR, POINT_BYTES, Point, Projective, Scalar};
use super::pairing::{self, Value};
use super::{Error, Key, sha256};

static OF_GENERATOR: LazyLock<Comb<Projective>> = LazyLock::new(|| Comb::new(&GENERATOR));
static OF_G: LazyLock<Comb<Value>> = LazyLock::new(|| Comb::new(&G));

/// A KMS's public key, Z. Its table, of 1.4 MB, is made when it is first used, and serves every recipient.
pub struct PublicKey {
    point: Point,
    table: OnceLock<Comb<Projective>>,
}

/// A receiver secret key (RSK).
pub struct ReceiverKey(Zeroizing<Point>);

/// A KMS's master secret.
pub struct MasterKey(Zeroizing<Scalar>);

/// The point R, which is on the curve, and the hint H.
#[derive(Clone)]
pub struct Encapsulated {
    point: Point,
    hint: [u8; 16],
}

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let point =
            Point::from_bytes(bytes).filter(Point::is_in_subgroup).ok_or(Error::Invalid("PubEncKey"))?;
        Ok(Self { point, table: OnceLock::new() })
    }

    pub fn to_bytes(&self) -> [u8; POINT_BYTES] {
        *self.point.to_bytes()
    }

    /// Makes the tables, which otherwise the first use waits for.
    pub fn prepare(&self) {
        let _ = (self.table(), &*OF_GENERATOR, &*OF_G);
    }

    fn table(&self) -> &Comb<Projective> {
        self.table.get_or_init(|| Comb::new(&self.point))
    }

    /// Section 6.2.1. The same key and identifier always give the same result.
    pub fn encapsulate(&self, key: &Key, identifier: &[u8]) -> Result<Encapsulated, Error> {
        let (point, r) = self.commit(key, identifier)?;
        let power = OF_G.add_multiple(Value::IDENTITY, &r).to_affine().ok_or(Error::Invalid("the key"))?;
        Ok(Encapsulated { point, hint: *masked(key, &Zeroizing::new(power)) })
    }

    /// R and r. R is `[r]([b]P + Z)`, which as `[rb]P + [r]Z` has only fixed bases.
    fn commit(&self, key: &Key, identifier: &[u8]) -> Result<(Point, Zeroizing<Scalar>), Error> {
        let hashed = hash_to_range::<FIELD_BYTES>(&[&**key, identifier]);
        let r = Zeroizing::new(curve::scalar(&*hashed).ok_or(Error::Invalid("the key"))?);
        let of_generator =
            OF_GENERATOR.add_multiple(Projective::IDENTITY, &Zeroizing::new(r.mul(&number(identifier)?)));
        Ok((
            self.table()
                .add_multiple(of_generator, &r)
                .to_affine()
                .ok_or(Error::Invalid("the identifier"))?,
            r,
        ))
    }
}

impl ReceiverKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Point::from_bytes(bytes).map(|point| Self(point.into())).ok_or(Error::Invalid("UserDecryptKey"))
    }

    pub fn to_bytes(&self) -> Zeroizing<[u8; POINT_BYTES]> {
        self.0.to_bytes()
    }

    /// Whether this KMS has issued it for this identifier (section 6.1.2).
    pub fn is_valid(&self, kms: &PublicKey, identifier: &[u8]) -> bool {
        let public = number(identifier).ok().and_then(|b| {
            OF_GENERATOR.add_multiple(Projective::IDENTITY, &b).combine_with(&kms.point).to_affine()
        });
        public
            .and_then(|public| pairing::pair(&public, &self.0))
            .is_some_and(|value| value.ct_eq(&G).to_bool())
    }

    /// Section 6.2.2. Its last test also shows that R is in the subgroup.
    pub fn decapsulate(&self, data: &Encapsulated, kms: &PublicKey, identifier: &[u8]) -> Result<Key, Error> {
        // A pairing that fails goes on to fail the test, and takes no less time.
        let power = Zeroizing::new(pairing::pair(&data.point, &self.0).unwrap_or(Field::ZERO));
        let key = masked(&data.hint, &power);
        let (test, _) = kms.commit(&key, identifier)?;
        (test.x.ct_eq(&data.point.x) & test.y.ct_eq(&data.point.y))
            .to_bool()
            .then_some(key)
            .ok_or(Error::Unopenable)
    }
}

impl PartialEq for ReceiverKey {
    fn eq(&self, other: &Self) -> bool {
        (self.0.x.ct_eq(&other.0.x) & self.0.y.ct_eq(&other.0.y)).to_bool()
    }
}

impl MasterKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        curve::scalar(bytes).map(|secret| Self(secret.into())).ok_or(Error::Invalid("the master key"))
    }

    pub fn public(&self) -> Result<PublicKey, Error> {
        Ok(PublicKey { point: of_generator(&self.0)?, table: OnceLock::new() })
    }

    /// Section 6.1.1.
    pub fn issue(&self, identifier: &[u8]) -> Result<ReceiverKey, Error> {
        let inverse = self
            .0
            .add(&number(identifier)?)
            .invert()
            .into_option()
            .ok_or(Error::Invalid("the identifier"))?;
        Ok(ReceiverKey(of_generator(&Zeroizing::new(inverse))?.into()))
    }
}

impl Encapsulated {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (point, hint) = bytes.split_last_chunk().ok_or(Error::Invalid("the SAKKE data"))?;
        Ok(Self { point: Point::from_bytes(point).ok_or(Error::Invalid("the SAKKE data"))?, hint: *hint })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.point.to_bytes()[..], &self.hint].concat()
    }
}

fn of_generator(scalar: &Scalar) -> Result<Point, Error> {
    OF_GENERATOR
        .add_multiple(Projective::IDENTITY, scalar)
        .to_affine()
        .ok_or(Error::Invalid("the master key"))
}

fn number(identifier: &[u8]) -> Result<Scalar, Error> {
    curve::scalar(identifier).ok_or(Error::Invalid("the identifier"))
}

/// A key or a hint, under the mask that `g^r` gives.
fn masked(bytes: &[u8; 16], power: &Field) -> Key {
    let (block, mut result) = (hash_to_range::<32>(&[&*curve::to_bytes(power)]), Zeroizing::new(*bytes));
    result.iter_mut().zip(block.iter().skip(16)).for_each(|(byte, mask)| *byte ^= mask);
    result
}

/// Section 5.1, without its last step, the reduction.
fn hash_to_range<const BYTES: usize>(pieces: &[&[u8]]) -> Zeroizing<[u8; BYTES]> {
    let (digest, mut chain, mut blocks) =
        (Zeroizing::new(sha256(pieces)), [0; 32], Zeroizing::new([0; BYTES]));
    for block in blocks.as_chunks_mut().0 {
        chain = sha256(&[&chain]);
        *block = sha256(&[&chain, &*digest]);
    }
    blocks
}
