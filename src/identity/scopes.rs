//! What a token may be used for (TS 33.180 annex B.4).

/// One value for each service of ours.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scopes<T> {
    pub groups: T,
    /// The configuration documents.
    pub cms: T,
    /// Service authorisation.
    pub service: T,
}

/// A token needs one of these for each service, unless its issuer has its own lists.
pub const USUAL_SCOPES: Scopes<&[&str]> = Scopes {
    groups: &[
        "3gpp:mc:ptt_group_management_service",
        "3gpp:mc:video_group_management_service",
        "3gpp:mc:data_group_management_service",
        "3gpp:mcptt:group_management_server",
    ],
    cms: &["3gpp:mc:ptt_config_management_service", "3gpp:mcptt:config_management_server"],
    service: &["3gpp:mc:ptt_service", "3gpp:mcptt:ptt_server"],
};

impl Scopes<bool> {
    pub const ALL: Self = Self { groups: true, cms: true, service: true };
}

impl<T> Scopes<T> {
    /// Each with what it is for.
    pub fn each(&self) -> [(&'static str, &T); 3] {
        [
            ("groups", &self.groups),
            ("configuration documents", &self.cms),
            ("service authorisation", &self.service),
        ]
    }
}

impl Scopes<Vec<String>> {
    /// What a token with these scopes is good for.
    pub(super) fn granted<'a>(&self, scopes: impl Iterator<Item = &'a str>) -> Scopes<bool> {
        let scopes: Vec<_> = scopes.collect();
        let has = |wanted: &[String]| wanted.iter().any(|wanted| scopes.contains(&wanted.as_str()));
        Scopes { groups: has(&self.groups), cms: has(&self.cms), service: has(&self.service) }
    }
}
