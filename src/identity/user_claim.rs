//! Which claim of a token names its user, and how that becomes an identity.

use serde_json::Value;

use super::issuer::{Claims, Rejection, quoted};
use crate::group::Identity;

const USUAL: [&str; 3] = ["mcptt_id", "mcvideo_id", "mcdata_id"];

#[derive(Debug, PartialEq)]
pub struct UserClaim {
    /// `None` is the first of the usual ones.
    pub name: Option<String>,
    /// What stands before and after the claim's value.
    pub template: Option<(String, String)>,
}

impl UserClaim {
    pub(super) fn identity_in(&self, claims: &Claims) -> Result<Identity, Rejection> {
        let found = match self.name.as_deref() {
            Some(name) => claim(claims, name),
            None => USUAL.iter().find_map(|name| claims.get(*name).filter(|value| !value.is_null())),
        };
        let name = self.name.as_deref().unwrap_or("mcptt_id, mcvideo_id or mcdata_id");
        let mismatch = |reason| Rejection::Mismatch(reason, format!("{name} is {}", quoted(found)));
        let value =
            match found.map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)) {
                Some([Value::String(text)]) => text.clone(),
                Some([Value::Number(number)]) if number.is_u64() => number.to_string(),
                _ if self.name.is_none() => {
                    return Err(mismatch("the token has no mcptt_id, mcvideo_id or mcdata_id"));
                }
                _ => return Err(mismatch("the token lacks the claim that names its user")),
            };
        // Anybody can type somebody else's address or number into a profile.
        let is_verified = claim(claims, &format!("{name}_verified"));
        if is_verified.is_some_and(|flag| *flag != true && *flag != "true") {
            return Err(mismatch("the token's issuer has not verified its user"));
        }
        let text = match &self.template {
            // The rest of the template must stay what it is, and no two values may name one user.
            Some(_)
                if value.is_empty()
                    || value.contains(|c: char| ";?%:<>".contains(c) || c.is_whitespace()) =>
            {
                String::new()
            }
            Some((before, after)) => format!("{before}{value}{after}"),
            None => value,
        };
        text.parse().map_err(|_| mismatch("the token's user is not a valid URI"))
    }

    /// The claim, beside the usual one, with which a token names `user`.
    pub fn naming(&self, user: &Identity) -> Option<(String, Value)> {
        let (before, after) = self.template.clone().unwrap_or_default();
        let value = user.as_str().strip_prefix(&before)?.strip_suffix(&after)?;
        Some((self.name.clone().unwrap_or("mcptt_id".into()), value.into()))
    }
}

/// A name with dots, if no claim has it, leads into objects.
fn claim<'c>(claims: &'c Claims, name: &str) -> Option<&'c Value> {
    claims.get(name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        rest.split('.').try_fold(claims.get(first)?, |value, step| value.get(step))
    })
}
