//! Files as people save them: with a byte-order mark, in UTF-16, or in a declared legacy encoding.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::xcap::xml;

/// Decodes a text file that is UTF-8 unless it shows itself to be UTF-16.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, content) = detect(bytes).unwrap_or((UTF_8, bytes));
    decode_as(encoding, content)
}

/// Decodes an XML file, and makes its declaration say that it is now UTF-8.
pub fn decode_xml(bytes: &[u8]) -> Result<String, String> {
    let head = String::from_utf8_lossy(bytes.get(..200).unwrap_or(bytes));
    let text = match (detect(bytes), xml::declared_encoding(&head)) {
        (Some((encoding, content)), _) if encoding != UTF_8 => decode_as(encoding, content)?,
        // With its byte-order mark, so that an exported document comes back byte for byte.
        (Some(_), _) | (None, None) => decode_as(UTF_8, bytes)?,
        (None, Some(range)) => {
            let label = xml::slice(&head, range);
            let encoding = Encoding::for_label_no_replacement(label.as_bytes());
            // A declaration that could be read bytewise is not in UTF-16, whatever it says.
            decode_as(
                encoding.ok_or_else(|| format!("the encoding {label:?} is unknown"))?.output_encoding(),
                bytes,
            )?
        }
    };
    let text = xml::with_plain_declaration(&text).into_owned();
    let outdated = xml::declared_encoding(&text)
        .filter(|range| xml::require_utf8(xml::slice(&text, range.clone())).is_err());
    Ok(match outdated {
        Some(range) => xml::splice(&text, range, "UTF-8"),
        None => text,
    })
}

/// The encoding that a file shows by its first bytes, and its text without a byte-order mark.
pub fn detect(bytes: &[u8]) -> Option<(&'static Encoding, &[u8])> {
    match bytes {
        [1..=127, 0, ..] => Some((UTF_16LE, bytes)),
        [0, 1..=127, ..] => Some((UTF_16BE, bytes)),
        _ => Encoding::for_bom(bytes).and_then(|(encoding, length)| Some((encoding, bytes.get(length..)?))),
    }
}

pub fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> Result<String, String> {
    let (text, has_errors) = encoding.decode_without_bom_handling(bytes);
    if has_errors {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        return Err(format!("line {line} is not valid {}; save the file as UTF-8", encoding.name()));
    }
    Ok(text.into_owned())
}

/// If mail programs and word processors put this character in place of a plain one: its name, and that plain text.
pub fn typographic(c: char) -> Option<(&'static str, &'static str)> {
    match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some(("a no-break space", " ")),
        '\u{200b}' | '\u{feff}' | '\u{ad}' => Some(("an invisible character", "")),
        '“' | '”' | '„' | '«' | '»' => Some(("a curly quote", "\"")),
        '‘' | '’' | '‚' => Some(("a curly quote", "'")),
        _ => None,
    }
}
