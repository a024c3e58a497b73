//! What a route file says of a partner.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use crate::group::gmop::GmopMediaType;
use crate::group::{Directory, GroupId, Identity, PatternSet};
use crate::hop::Hop;
use crate::identity::{Signer, header};
use crate::keys::PartnerKeys;
use crate::stale::LastAnswers;
use crate::upstream::{Call, Link};

/// Another provider.
#[derive(Debug)]
pub struct Partner {
    pub name: Arc<str>,
    pub file: Arc<Path>,
    pub psi: Identity,
    pub link: Arc<Link>,
    /// With `auth = "token"`, what signs a token for each sender.
    pub signer: Option<Arc<Signer>>,
    /// `None` is never.
    pub check_interval: Option<Duration>,
    /// An ID that it owns, made up if its patterns allow.
    pub sample: Option<GroupId>,
    /// With `stale_for`, what readers get while it cannot be reached.
    pub stale: Option<LastAnswers>,
    /// Its users who may pull our groups into a temporary group.
    pub may_regroup: PatternSet,
    pub asserts: PatternSet,
    /// Its server that asks about callers, and that we ask.
    pub calls_psi: Option<Identity>,
    /// Who may place the calls of its users.
    pub call_servers: PatternSet,
    pub sees_members: bool,
    pub directory: Directory,
    pub gmop_media_type: GmopMediaType,
    /// The next hop for our SIP requests.
    pub sip: Option<Hop>,
    pub keys: PartnerKeys,
}

impl Partner {
    /// A call as this partner takes it: with a token in place of our word for the sender, if it wants one.
    pub fn signed<'c, 't>(&self, call: &'c Call<'t>) -> Cow<'c, Call<'t>> {
        let Some(signer) = &self.signer else { return Cow::Borrowed(call) };
        let mut call = call.clone();
        if let Ok(Some(sender)) = header::read(&call.headers, &header::ASSERTED_IDENTITY) {
            signer.authorize(&mut call.headers, &sender);
        }
        Cow::Owned(call)
    }

    /// Keeps what one `reader`, or else anybody, was told of a group from being given again in an outage.
    pub fn withdraw(&self, group: &GroupId, reader: Option<&Identity>) {
        if let Some(stale) = &self.stale {
            stale.answers.withdraw(group, reader.map(header::value).as_ref().map(HeaderValue::as_bytes));
        }
    }
}
