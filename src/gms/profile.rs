//! Which of a user's profiles is active (TS 24.379 7.3.3): the selected one, else the pre-selected one, else the only one.

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::{Method, StatusCode};

use super::configuration::MOST_PROFILES;
use super::{Actor, Gms};
use crate::mcptt::configuration;
use crate::mcptt::place::{Folder, Kind, Path};
use crate::upstream::Call;
use crate::xcap::listing::DIRECTORY;
use crate::xcap::refusal::Refusal;
use crate::xcap::{uri, xml};

/// The requests that one user has open at the fronted server.
const AT_ONCE: usize = 8;

/// The index of a profile, and whether it is pre-selected.
type Profile = (u8, bool);

/// `token` is for a fronted server that checks tokens itself.
pub async fn active(
    gms: &Gms,
    actor: &Actor,
    selected: Option<u8>,
    token: Option<&str>,
) -> Result<Option<u8>, Refusal> {
    let profiles = match (gms.store().filter(|_| actor.snapshot.cms.is_some()), &actor.snapshot.fronted) {
        (Some(store), _) => {
            let folder = Folder { kind: Kind::Profile, owner: Some((&actor.sender.identity).into()) };
            let stored = store.configurations_in(&folder, MOST_PROFILES).await?;
            stored
                .iter()
                .filter_map(|it| Some((it.path.profile_index()?, it.content.is_preselected)))
                .collect()
        }
        (None, Some(_)) => Box::pin(Download { gms, actor, token }.profiles(selected)).await?,
        (None, None) => Vec::new(),
    };
    let chosen = profiles
        .iter()
        .find(|(index, _)| Some(*index) == selected)
        .or_else(|| profiles.iter().find(|(_, is_preselected)| *is_preselected));
    Ok(chosen.or(profiles.first().filter(|_| profiles.len() == 1)).map(|(index, _)| *index))
}

/// Reads a user's profiles from the fronted server.
#[derive(Clone, Copy)]
struct Download<'a> {
    gms: &'a Gms,
    actor: &'a Actor,
    token: Option<&'a str>,
}

impl Download<'_> {
    /// As many as it takes to choose.
    async fn profiles(self, selected: Option<u8>) -> Result<Vec<Profile>, Refusal> {
        if let Some(index) = selected
            && let Some(profile) = self.profile(index).await?
        {
            return Ok(vec![profile]);
        }
        // XCAP cannot list a folder, so without a directory we try one index after another.
        let guessed = || (0..=u8::MAX).take(self.actor.snapshot.limits.profile_probes).collect();
        let indexes: Vec<u8> =
            self.listed().await.filter(|listed| !listed.is_empty()).unwrap_or_else(guessed);
        let readings: Vec<_> = indexes.into_iter().map(|index| self.profile(index)).collect();
        let (mut reading, mut found) = (stream::iter(readings).buffered(AT_ONCE), Vec::<Profile>::new());
        while let Some(profile) = reading.try_next().await? {
            found.extend(profile);
            if profile.is_some_and(|(_, is_preselected)| is_preselected) {
                break;
            }
        }
        Ok(found)
    }

    /// The indexes in the user's directory, if the server has one that lists profiles.
    async fn listed(self) -> Option<Vec<u8>> {
        let user = &self.actor.sender.identity;
        let body = self
            .get(&format!("{}/users/{}/directory.xml", DIRECTORY.auid, uri::encode(user.as_str())))
            .await
            .ok()??;
        let text = crate::format::text::decode_xml(&body).ok()?;
        let (document, namespace) =
            (xml::parse(&text, self.actor.snapshot.limits.xml).ok()?, DIRECTORY.namespaces.default);
        let mut folders = xml::children(document.root_element(), namespace, "folder");
        let entries = xml::children(
            folders.find(|folder| xml::attribute(*folder, "auid") == Some(Kind::Profile.auid()))?,
            namespace,
            "entry",
        );
        let index = |address: &str| {
            Path { name: address.rsplit('/').next()?.into(), ..Path::of_profile(user, 0) }.profile_index()
        };
        Some(entries.filter_map(|entry| index(xml::attribute(entry, "uri")?)).take(MOST_PROFILES).collect())
    }

    async fn profile(self, index: u8) -> Result<Option<Profile>, Refusal> {
        let Some(body) = self.get(&Path::of_profile(&self.actor.sender.identity, index).selector()).await?
        else {
            return Ok(None);
        };
        let read = || {
            let text = crate::format::text::decode_xml(&body).ok()?;
            let document = xml::parse(&text, self.actor.snapshot.limits.xml).ok()?;
            let root = document.root_element();
            (configuration::kind_of(root) == Some(Kind::Profile))
                .then(|| (index, configuration::is_preselected(root)))
        };
        read().map(Some).ok_or(Refusal::BadGateway("the fronted server's document is not a profile"))
    }

    /// As the user, and as `reads_as` if that is refused.
    async fn get(self, target: &str) -> Result<Option<Bytes>, Refusal> {
        let Actor { snapshot, sender } = self.actor;
        let fronted = self.gms.fronted(snapshot);
        let headers = fronted.credentials(sender, self.token.filter(|_| snapshot.passes_credentials()));
        let mut response =
            fronted.send(Call { headers, ..Call::new(Method::GET, target) }, Some(sender)).await?;
        if matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            response = fronted.get_as_ourselves(target).await?;
        }
        match response.status() {
            StatusCode::OK => Ok(Some(response.into_body())),
            StatusCode::NOT_FOUND | StatusCode::GONE => Ok(None),
            _ => Err(Refusal::BadGateway("the fronted server failed to give a profile")),
        }
    }
}
