//! Which key exchange a client has begun in its `ClientHello` (RFC 8446 section 4.1.2).
//!
//! rustls ranks the groups that a client lists, and does not tell us for which of them it has sent a
//! key share. Asking for another costs a round trip. Nothing rests on this reading: rustls reads it all again.

use rustls::NamedGroup;

const HANDSHAKE: u8 = 22;
const RECORD_BYTES: usize = 1 << 14;
const SUPPORTED_GROUPS: [u8; 2] = [0, 10];
const KEY_SHARE: [u8; 2] = [0, 51];

#[derive(Debug, Default, PartialEq)]
pub struct Offer {
    pub shares: Vec<NamedGroup>,
    pub supported: Vec<NamedGroup>,
}

/// Whether the first bytes of a connection are less than one record of a handshake.
pub fn is_partial(bytes: &[u8]) -> bool {
    match bytes {
        [HANDSHAKE, _, _, high, low, record @ ..] => {
            (record.len() + 1..=RECORD_BYTES).contains(&u16::from_be_bytes([*high, *low]).into())
        }
        _ => bytes.first().is_none_or(|kind| *kind == HANDSHAKE),
    }
}

impl Offer {
    /// `None` unless the first record holds a whole `ClientHello`.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let mut record =
            vector::<2>(&mut bytes.get(3..)?).filter(|record| record.len() <= RECORD_BYTES)?.get(1..)?;
        // After the version and the random: the session, the cipher suites and the compression methods.
        let hello = &mut vector::<3>(&mut record)?.get(34..)?;
        let _ = (vector::<1>(hello)?, vector::<2>(hello)?, vector::<1>(hello)?);
        let (mut extensions, mut offer) = (vector::<2>(hello)?, Self::default());
        let group = |number| NamedGroup::from(u16::from_be_bytes(number));
        while let Some(kind) = take(&mut extensions) {
            let mut list = vector::<2>(&mut vector::<2>(&mut extensions)?).unwrap_or_default();
            while [KEY_SHARE, SUPPORTED_GROUPS].contains(&kind)
                && let Some(number) = take(&mut list)
            {
                if kind == KEY_SHARE {
                    offer.shares.push(vector::<2>(&mut list).map(|_| group(number))?);
                } else {
                    offer.supported.push(group(number));
                }
            }
        }
        Some(offer)
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Bytes that follow their length, which has `N` bytes itself.
fn vector<'a, const N: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take::<N>(bytes)?.into_iter().fold(0, |length, byte| length << 8 | usize::from(byte));
    bytes.split_off(..length)
}
