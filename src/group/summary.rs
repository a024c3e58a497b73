//! What a person wants to know about a group, without the XML.

use roxmltree::Node;
use serde::Serialize;

use super::calling::SessionType;
use super::markup::{either_generation, entries, list_service};
use super::ns::{GROUP_INFO, LIST_SERVICE, OMA_EXTENSIONS, RESOURCE_LISTS};
use super::terms::Priority;
use super::{Group, GroupId, value};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, XmlLimits};

#[derive(Debug, Serialize)]
pub struct Summary {
    pub id: GroupId,
    pub display_name: Option<String>,
    pub services: Vec<String>,
    pub priority: Option<u16>,
    /// True on the 2016 scale.
    pub lower_priority_wins: bool,
    pub prearranged: bool,
    pub disabled: bool,
    /// The groups that it combines, if it is temporary.
    pub constituents: Vec<GroupId>,
    /// The temporary groups that it is part of.
    pub regrouped_into: Vec<GroupId>,
    pub members: Vec<Member>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Member {
    pub uri: String,
    pub display_name: Option<String>,
    pub priority: Option<u64>,
    pub required: bool,
}

impl Summary {
    pub fn of(group: &Group) -> Result<Self, Conflict> {
        let document = xml::parse(group.text(), XmlLimits::NONE)?;
        let service = list_service(document.root_element())?;
        let priority = group.terms().priority;
        let enablers = xml::children(service, OMA_EXTENSIONS, "supported-services")
            .flat_map(xml::elements)
            .filter_map(|child| xml::attribute(child, "enabler"));
        Ok(Self {
            id: group.id().clone(),
            display_name: xml::child(service, LIST_SERVICE, "display-name").map(xml::text),
            services: enablers.map(service_name).collect(),
            priority: priority.map(|priority| match priority {
                Priority::Current(value) => value.into(),
                Priority::Of2016(value) => value,
            }),
            lower_priority_wins: matches!(priority, Some(Priority::Of2016(_))),
            prearranged: group.calling().session_type == Some(SessionType::Prearranged),
            disabled: group.calling().is_disabled,
            constituents: group.regrouping().constituents().to_vec(),
            regrouped_into: group.regrouping().marks.iter().map(|mark| mark.temporary.clone()).collect(),
            members: entries(service).map(Member::read).collect(),
        })
    }

    /// The state in a word or two.
    pub fn state(&self) -> String {
        let states = [
            (!self.disabled, "enabled"),
            (self.disabled, "disabled"),
            (!self.constituents.is_empty(), "temporary"),
            (!self.regrouped_into.is_empty(), "regrouped"),
        ];
        states.iter().filter(|(holds, _)| *holds).map(|(_, word)| *word).collect::<Vec<_>>().join(", ")
    }
}

impl Member {
    fn read(entry: Node<'_, '_>) -> Self {
        Self {
            uri: xml::attribute(entry, "uri").unwrap_or_default().into(),
            display_name: xml::child(entry, RESOURCE_LISTS, "display-name").map(xml::text),
            priority: xml::child(entry, GROUP_INFO, "user-priority")
                .and_then(|element| value::integer(&xml::text(element))),
            required: either_generation(entry, "required").is_some(),
        }
    }
}

fn service_name(enabler: &str) -> String {
    let name = match enabler.trim_start_matches("urn:urn-7:3gpp-service.ims.icsi.") {
        "mcptt" | "g.3gpp.mcptt" => "MCPTT",
        "mcvideo" => "MCVideo",
        "mcdata.sds" => "MCData SDS",
        "mcdata.fd" => "MCData FD",
        _ => enabler,
    };
    name.into()
}
