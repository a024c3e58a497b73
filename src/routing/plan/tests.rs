use std::path::Path;

use super::*;
use crate::group::gmop::GmopMediaType;
use crate::group::{Directory, PatternSet};
use crate::keys::PartnerKeys;
use crate::routing::Route;
use crate::upstream::{Link, LinkSettings};
use crate::xcap::XcapUri;

const OURS: &str = "org.openmobilealliance.groups/global/byGroupID/sip:fire@north";
const THEIRS: &str = "org.openmobilealliance.groups/global/byGroupID/sip:ems@south";
const NOBODYS: &str = "org.openmobilealliance.groups/global/byGroupID/sip:x@east";
const THEIR_MARK: &str = "org.openmobilealliance.groups/global/byGroupID/sip:ems@south/~~/mark";
const AT_HOME: &str = "org.openmobilealliance.groups/users/sip:ana@north/fire";
const IN_FOLDER: &str = "org.openmobilealliance.groups/users/sip:ana@north/folder/fire";
const KEYS: &str = "org.3gpp.MCPTT-GKTP/global/byGroupID/sip:fire@north";
const CAPS: &str = "xcap-caps/global/index";
const DIRECTORY: &str = "org.openmobilealliance.xcap-directory/users/sip:ana@north/directory.xml";
const PROFILE: &str = "org.3gpp.mcptt.user-profile/users/sip:ana@north/profile.xml";
const INITIAL: &str = "org.3gpp.mcptt.ue-init-config/users/sip:phone/index";
const LISTS: &str = "resource-lists/users/sip:ana@north/index";

const USER: Asker = Asker { role: Role::User, side: Side::Ours, scopes: Scopes::ALL };
const NO_SCOPE: Asker = Asker { scopes: Scopes { groups: false, cms: false, service: false }, ..USER };
const GROUPS_ONLY: Asker = Asker { scopes: Scopes { groups: true, ..NO_SCOPE.scopes }, ..USER };
const VISITOR: Asker = Asker { side: Side::TrustedPartner, ..USER };
const UNTRUSTED: Asker = Asker { side: Side::UntrustedPartner, ..USER };
const THEIR_GMS: Asker = Asker { role: Role::Gms, ..VISITOR };

const PLAIN: Upstream = Upstream { checks_credentials: false, is_guarded: false };
const STORE: Backing = Backing { home: Home::Store, upstream: None, cms: None };
const CMS: Backing = Backing { cms: Some(Cms { anonymous_init_config: true }), ..STORE };
const MIXED: Backing = Backing { upstream: Some(PLAIN), ..STORE };
const HOLDS: Backing = Backing { home: Home::GmsBesideStore, ..MIXED };
const RELAY: Backing = Backing { home: Home::Relay, ..MIXED };
const GUARDED: Backing = Backing { upstream: Some(Upstream { is_guarded: true, ..PLAIN }), ..RELAY };
const PASSTHROUGH: Backing =
    Backing { upstream: Some(Upstream { checks_credentials: true, ..PLAIN }), ..RELAY };
const BARE: Backing = Backing { home: Home::Nowhere, ..STORE };

const TABLE: &[(Backing, Asker, &str, &str, &str)] = &[
    (STORE, USER, "GET", OURS, "StoredGroup"),
    (STORE, USER, "PUT", AT_HOME, "StoredGroup"),
    (STORE, USER, "PUT", THEIRS, "Partner"),
    (STORE, USER, "GET", NOBODYS, "no_route"),
    (STORE, USER, "PUT", IN_FOLDER, "conflict"),
    (STORE, USER, "GET", IN_FOLDER, "not_found"),
    (STORE, USER, "GET", KEYS, "forbidden"),
    (STORE, USER, "GET", DIRECTORY, "Listing"),
    (STORE, USER, "GET", LISTS, "not_found"),
    (BARE, USER, "GET", OURS, "not_found"),
    (BARE, USER, "GET", THEIRS, "Partner"),
    (CMS, USER, "GET", PROFILE, "Configuration(Profile)"),
    (CMS, NO_SCOPE, "GET", INITIAL, "OpenConfiguration"),
    (CMS, NO_SCOPE, "PUT", INITIAL, "insufficient_scope"),
    (MIXED, USER, "GET", OURS, "StoredGroup"),
    (MIXED, USER, "GET", CAPS, "MergedListing"),
    (MIXED, USER, "GET", PROFILE, "Upstream"),
    (HOLDS, USER, "GET", OURS, "FrontedGroup"),
    (HOLDS, USER, "PUT", IN_FOLDER, "FrontedGroup"),
    (RELAY, USER, "PUT", OURS, "RelayedGroup"),
    // Scopes.
    (STORE, NO_SCOPE, "GET", OURS, "insufficient_scope"),
    (STORE, NO_SCOPE, "GET", NOBODYS, "insufficient_scope"),
    (MIXED, NO_SCOPE, "GET", CAPS, "MergedListing"),
    (MIXED, NO_SCOPE, "PUT", CAPS, "insufficient_scope"),
    (MIXED, NO_SCOPE, "GET", DIRECTORY, "insufficient_scope"),
    (MIXED, NO_SCOPE, "GET", LISTS, "insufficient_scope"),
    (MIXED, GROUPS_ONLY, "GET", LISTS, "Upstream"),
    (MIXED, GROUPS_ONLY, "GET", PROFILE, "insufficient_scope"),
    (PASSTHROUGH, NO_SCOPE, "GET", OURS, "RelayedGroup"),
    (PASSTHROUGH, NO_SCOPE, "GET", THEIRS, "insufficient_scope"),
    // Partners.
    (STORE, VISITOR, "GET", OURS, "StoredGroup"),
    (STORE, VISITOR, "GET", THEIRS, "forbidden"),
    (MIXED, VISITOR, "GET", CAPS, "forbidden"),
    (CMS, VISITOR, "GET", INITIAL, "forbidden"),
    (RELAY, VISITOR, "GET", IN_FOLDER, "forbidden"),
    (RELAY, VISITOR, "GET", OURS, "RelayedGroup"),
    (RELAY, VISITOR, "PUT", OURS, "FrontedGroup"),
    (RELAY, UNTRUSTED, "GET", OURS, "FrontedGroup"),
    (GUARDED, VISITOR, "GET", OURS, "FrontedGroup"),
    (GUARDED, USER, "GET", OURS, "RelayedGroup"),
    (STORE, THEIR_GMS, "DELETE", THEIR_MARK, "StoredGroup"),
    (STORE, VISITOR, "DELETE", THEIR_MARK, "forbidden"),
    (RELAY, THEIR_GMS, "DELETE", THEIR_MARK, "forbidden"),
];

#[test]
fn each_request_has_its_plan() {
    let routes = routes();
    for &(backing, asker, method, path, expected) in TABLE {
        let uri = XcapUri::parse(path).unwrap();
        let subject = Subject {
            method: &method.parse().unwrap(),
            resource: &Resource::of(&uri),
            configuration: Kind::of(&uri),
            removes_mark: path == THEIR_MARK,
        };
        let found = match Plan::of(subject, &routes, backing).for_sender(subject, asker, backing) {
            Plan::Partner(_) => "Partner".to_owned(),
            Plan::Refuse(refusal) => refusal.label().to_owned(),
            plan => format!("{plan:?}"),
        };
        assert_eq!(found, expected, "{method} {path} by {asker:?} with {backing:?}");
    }
}

fn routes() -> Routes {
    let file: Arc<Path> = Path::new("south.toml").into();
    let settings =
        LinkSettings { name: "south".into(), roots: Vec::new(), authority: None, credentials: None };
    let south = Partner {
        name: "south".into(),
        file: file.clone(),
        psi: "sip:gms@south".parse().unwrap(),
        link: Link::renew(settings, None).unwrap(),
        signer: None,
        check_interval: None,
        sample: None,
        stale: None,
        may_regroup: PatternSet::default(),
        asserts: PatternSet::default(),
        calls_psi: None,
        call_servers: PatternSet::default(),
        sees_members: true,
        directory: Directory::CURRENT,
        gmop_media_type: GmopMediaType::CURRENT,
        sip: None,
        keys: PartnerKeys::default(),
    };
    let mut routes = Routes::default();
    for (pattern, owner) in [("sip:*@north", Owner::Us), ("sip:*@south", Owner::Partner(south.into()))] {
        routes.insert(pattern.parse().unwrap(), Route { owner, file: file.clone(), line: 1 });
    }
    routes
}
