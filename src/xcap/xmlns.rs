//! Namespace bindings in the query of an XCAP URI (RFC 4825 section 6.4).

use super::xml::is_ncname;

/// The prefixes and namespaces that the `xmlns()` parts of an XPointer bind, in order.
/// Parts of other schemes, and whatever is no XPointer, are ignored.
pub fn parse(mut pointer: &str) -> Vec<(String, String)> {
    let mut bindings = Vec::new();
    while let Some((scheme, rest)) = pointer.split_once('(') {
        let Some((data, rest)) = scheme_data(rest) else { break };
        if scheme.rsplit(['&', ' ']).next() == Some("xmlns")
            && let Some((prefix, namespace)) = data.split_once('=')
            && is_ncname(prefix.trim())
        {
            bindings.push((prefix.trim().to_owned(), namespace.trim().to_owned()));
        }
        pointer = rest;
    }
    bindings
}

/// Reads up to the closing parenthesis. Parentheses nest, and `^` escapes the next character.
fn scheme_data(text: &str) -> Option<(String, &str)> {
    let (mut data, mut depth, mut chars) = (String::new(), 0_usize, text.chars());
    loop {
        match chars.next()? {
            '^' => data.push(chars.next()?),
            ')' if depth == 0 => return Some((data, chars.as_str())),
            c => {
                depth = depth + usize::from(c == '(') - usize::from(c == ')');
                data.push(c);
            }
        }
    }
}
