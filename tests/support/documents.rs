//! Paths and bodies.

pub const AUID: &str = "org.openmobilealliance.groups";
pub const GROUP: &str = "application/vnd.oma.poc.groups+xml";
pub const ELEMENT: &str = "application/xcap-el+xml";
pub const ATTRIBUTE: &str = "application/xcap-att+xml";
pub const GMOP: &str = "application/vnd.3gpp.GMOP+xml";
pub const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";

pub const ANA: &str = "sip:ana@north.example";
pub const BO: &str = "sip:bo@south.example";
pub const CY: &str = "sip:cy@north.example";
pub const FIRE: &str = "sip:fire@north.example";
pub const EMS: &str = "sip:ems@south.example";
pub const FLOOD: &str = "sip:flood@north.example";

pub fn by_id(id: &str) -> String {
    format!("{AUID}/global/byGroupID/{id}")
}

pub fn home(user: &str, name: &str) -> String {
    format!("{AUID}/users/{user}/{name}")
}

/// A node below a document's `list-service`.
pub fn node(document: &str, selector: &str) -> String {
    format!("{document}/~~/group/list-service/{selector}")
}

pub fn entry(document: &str, member: &str) -> String {
    node(document, &format!("list/entry%5B@uri=%22{member}%22%5D"))
}

/// A group, with `extra` after its list. A member that starts with `<` is a whole entry.
pub fn group(id: &str, members: &[&str], extra: &str) -> String {
    let entry = |member: &&str| {
        if member.starts_with('<') {
            format!("\n      {member}")
        } else {
            format!("\n      <entry uri=\"{member}\"/>")
        }
    };
    let entries: String = members.iter().map(entry).collect();
    format!(
        r#"<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy" xmlns:gi="{GROUP_INFO}">
  <list-service uri="{id}">
    <display-name>A group</display-name>
    <list>{entries}
    </list>
    {extra}
  </list-service>
</group>"#
    )
}

/// A rule that shows the list to whoever meets `conditions`.
pub fn list_rule(id: &str, conditions: &str) -> String {
    format!(
        "<cp:rule id='{id}'><cp:conditions>{conditions}</cp:conditions><cp:actions>\
         <gi:on-network-allow-getting-member-list>true</gi:on-network-allow-getting-member-list></cp:actions></cp:rule>"
    )
}

pub fn ruleset(conditions: &str) -> String {
    format!("<cp:ruleset>{}</cp:ruleset>", list_rule("r", conditions))
}

pub fn gmop(operation: &str, content: &str) -> String {
    format!(
        "<document xmlns='urn:3gpp:ns:mcpttGMOP:1.0' xmlns:gi='{GROUP_INFO}'><request><{operation}>{content}</{operation}></request></document>"
    )
}

pub fn constituents(ids: &[&str]) -> String {
    let ids: Vec<String> = ids
        .iter()
        .map(|id| format!("<gi:constituent-MCPTT-group-ID>{id}</gi:constituent-MCPTT-group-ID>"))
        .collect();
    format!("<gi:constituent-MCPTT-group-IDs>{}</gi:constituent-MCPTT-group-IDs>", ids.concat())
}

pub fn temporary(ids: &[&str]) -> String {
    format!("<gi:on-network-temporary>{}</gi:on-network-temporary>", constituents(ids))
}

pub fn formation(id: &str, ids: &[&str], extra: &str) -> String {
    let service = format!("<list-service uri='{id}'>{}{extra}</list-service>", temporary(ids));
    gmop("group-regroup-creation", &format!("<group xmlns='urn:oma:xml:poc:list-service'>{service}</group>"))
}

pub fn mark(temporary: &str, requestor: &str) -> String {
    let attributes =
        format!("temporary-MCPTT-group-ID='{temporary}' temporary-MCPTT-group-requestor='{requestor}'");
    format!("<gi:on-network-regrouped {attributes}>{}</gi:on-network-regrouped>", constituents(&[FIRE, EMS]))
}

/// The address of a mark, without the query that binds its prefix.
pub fn mark_at(document: &str, temporary: &str) -> String {
    node(document, &format!("mcpttgi:on-network-regrouped%5B@temporary-MCPTT-group-ID=%22{temporary}%22%5D"))
}
