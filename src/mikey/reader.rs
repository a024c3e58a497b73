//! Reading and writing the big-endian fields of a message.

use super::Error;

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..count).ok_or(Error::Malformed("it ends too soon"))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.bytes(N)?.try_into().map_err(|_| Error::Malformed("it ends too soon"))
    }

    pub fn octet(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    /// A number of five octets.
    pub fn time(&mut self) -> Result<u64, Error> {
        Ok(self.bytes(5)?.iter().fold(0, |number, octet| number << 8 | u64::from(*octet)))
    }

    /// A field after its length of one octet.
    pub fn short(&mut self) -> Result<&'a [u8], Error> {
        let length = self.octet()?;
        self.bytes(length.into())
    }

    /// A field after its length of two octets.
    pub fn long(&mut self) -> Result<&'a [u8], Error> {
        let length = u16::from_be_bytes(self.array()?);
        self.bytes(length.into())
    }
}

pub fn long(field: &[u8]) -> Result<Vec<u8>, Error> {
    let length = u16::try_from(field.len()).map_err(|_| Error::Malformed("a field is too long"))?;
    Ok([&length.to_be_bytes(), field].concat())
}

pub fn time(seconds: u64) -> [u8; 5] {
    let [_, _, _, low @ ..] = seconds.to_be_bytes();
    low
}

pub fn text(bytes: &[u8]) -> Result<&str, Error> {
    str::from_utf8(bytes).map_err(|_| Error::Malformed("a name is not UTF-8"))
}
