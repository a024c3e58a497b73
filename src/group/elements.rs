//! The value type of every top-level element of the 3GPP group namespace, in both generations.

use roxmltree::Node;

use super::ns::{GROUP_INFO, LIST_SERVICE, OMA_EXTENSIONS, OMA_POLICY, POLICY};
use super::schema::Content::{self, Any, Elements, Empty, Text};
use super::schema::{
    ALIASES, AREA, ENCODINGS, REGROUPED, REGROUPED_2016, RULESET, SERVICE_ID, SERVICES, STATUSES, TEMPORARY,
};
use super::value::Value::{self, Boolean, Duration, Hex};
use super::value::{BYTE, INT, NATURAL, POSITIVE, SHORT};

/// The content of an element that may stand wherever a model is open.
pub fn extension(element: Node<'_, '_>) -> Option<Content> {
    let name = element.tag_name();
    match (name.namespace()?, name.name()) {
        (GROUP_INFO, name) => content_of(name),
        (POLICY, "ruleset") => Some(Elements(&RULESET)),
        (OMA_EXTENSIONS, "supported-services") => Some(Elements(&SERVICES)),
        (OMA_POLICY, "other-identity") | (LIST_SERVICE, "is-list-member") => Some(Empty),
        (
            LIST_SERVICE,
            "allow-initiate-conference"
            | "join-handling"
            | "allow-conference-state"
            | "allow-invite-users-dynamically"
            | "allow-anonymity",
        ) => Some(Text(Boolean)),
        _ => None,
    }
}

/// What the element of this local name holds, or `None` if 3GPP defines no such element.
#[expect(clippy::too_many_lines, reason = "it is a table")]
pub fn content_of(name: &str) -> Option<Content> {
    Some(match name {
        "allow-imminent-peril-call"
        | "allow-MCPTT-emergency-alert"
        | "allow-MCPTT-emergency-call"
        | "audio-mixing-performed-in-the-network"
        | "mcdata-allow-conversation-management"
        | "mcdata-allow-emergency-alert"
        | "mcdata-allow-enhanced-status"
        | "mcdata-allow-file-distribution"
        | "mcdata-allow-rx-control"
        | "mcdata-allow-short-data-service"
        | "mcdata-allow-transmit-data-in-this-group"
        | "mcdata-allow-tx-control"
        | "mcdata-on-network-allow-getting-affiliation-list"
        | "mcdata-protect-media"
        | "mcdata-protect-transmission-control"
        | "mcptt-on-network-audio-cut-in"
        | "mcvideo-allow-emergency-alert"
        | "mcvideo-allow-emergency-call"
        | "mcvideo-allow-imminent-peril-call"
        | "mcvideo-non-real-time-video-mode"
        | "mcvideo-non-urgent-real-time-video-mode"
        | "mcvideo-on-network-allow-conference-state"
        | "mcvideo-on-network-allow-getting-affiliation-list"
        | "mcvideo-on-network-invite-members"
        | "mcvideo-protect-media"
        | "mcvideo-protect-transmission-control"
        | "mcvideo-urgent-real-time-video-mode"
        | "multi-talker-control"
        | "off-network-queue-usage"
        | "on-network-allow-conference-state"
        | "on-network-allow-getting-affiliation-list"
        | "on-network-allow-getting-member-list"
        | "on-network-invite-members"
        | "preconfigured-group-use-only"
        | "protect-floor-control-signalling"
        | "protect-media" => Text(Boolean),
        "audio-mixing-entity"
        | "mcvideo-active-real-time-video-mode"
        | "mcvideo-off-network-arbitration-approach"
        | "mcvideo-preferred-video-frame-rate"
        | "mcvideo-preferred-video-resolutions"
        | "off-network-IP-multicast-address"
        | "off-network-PDN-type"
        | "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members"
        | "owner"
        | "participant-type" => Text(Value::String),
        "disabled"
        | "mcvideo-on-network-required"
        | "multi-talker-allowed"
        | "on-network-affiliation-to-group-required"
        | "on-network-disabled"
        | "on-network-recvonly"
        | "on-network-required"
        | "require-multicast-floor-control-signalling"
        | "required" => Empty,
        "forbidden-deaffiliation-FAs" | "forbidden-deaffiliation-if-last-FAs" => Elements(&ALIASES),
        "group-priority"
        | "level-within-group-hierarchy"
        | "level-within-user-hierarchy"
        | "mcvideo-on-network-minimum-number-to-start"
        | "on-network-minimum-number-to-start" => Text(SHORT),
        "mandatory-geographic-area" | "permitted-geographic-area" => Elements(&AREA),
        "max-number-simultaneous-talkers"
        | "mcdata-default-charset"
        | "on-network-minimum-number-of-affiliated-members" => Text(POSITIVE),
        "mcdata-enhanced-status-operational-values" => Elements(&STATUSES),
        "mcdata-max-data-in-single-request"
        | "mcdata-on-network-max-data-size-auto-recv"
        | "mcdata-on-network-max-data-size-for-FD"
        | "mcdata-on-network-max-data-size-for-SDS" => Text(INT),
        "mcdata-max-time-in-single-request"
        | "mcvideo-off-network-in-progress-emergency-state-cancellation-timeout"
        | "mcvideo-off-network-in-progress-imminent-peril-state-cancellation-timeout"
        | "mcvideo-off-network-maximum-duration"
        | "mcvideo-on-network-maximum-duration"
        | "off-network-hang-timer"
        | "off-network-in-progress-emergency-state-cancellation-timeout"
        | "off-network-in-progress-imminent-peril-state-cancellation-timeout"
        | "off-network-maximum-duration"
        | "on-network-hang-timer"
        | "on-network-in-progress-emergency-state-cancellation-timeout"
        | "on-network-in-progress-imminent-peril-state-cancellation-timeout"
        | "on-network-maximum-duration"
        | "on-network-reception-hang-timer"
        | "on-network-timeout-for-acknowledgement-of-required-members" => Text(Duration),
        "mcdata-mcdata-id" | "mcvideo-mcvideo-id" => Elements(&SERVICE_ID),
        "mcdata-off-network-ProSe-media-PPPP"
        | "mcdata-off-network-ProSe-media-PQI"
        | "mcdata-off-network-ProSe-signalling-PPPP"
        | "mcdata-off-network-ProSe-signalling-PQI"
        | "mcvideo-off-network-ProSe-emergency-call-media-PPPP"
        | "mcvideo-off-network-ProSe-emergency-call-media-PQI"
        | "mcvideo-off-network-ProSe-emergency-call-signalling-PPPP"
        | "mcvideo-off-network-ProSe-emergency-call-signalling-PQI"
        | "mcvideo-off-network-ProSe-imminent-peril-call-media-PPPP"
        | "mcvideo-off-network-ProSe-imminent-peril-call-media-PQI"
        | "mcvideo-off-network-ProSe-imminent-peril-call-signalling-PPPP"
        | "mcvideo-off-network-ProSe-imminent-peril-call-signalling-PQI"
        | "mcvideo-off-network-ProSe-media-PPPP"
        | "mcvideo-off-network-ProSe-media-PQI"
        | "mcvideo-off-network-ProSe-signalling-PPPP"
        | "mcvideo-off-network-ProSe-signalling-PQI"
        | "off-network-ProSe-emergency-call-media-PPPP"
        | "off-network-ProSe-emergency-call-media-PQI"
        | "off-network-ProSe-emergency-call-signalling-PPPP"
        | "off-network-ProSe-emergency-call-signalling-PQI"
        | "off-network-ProSe-imminent-peril-call-media-PPPP"
        | "off-network-ProSe-imminent-peril-call-media-PQI"
        | "off-network-ProSe-imminent-peril-call-signalling-PPPP"
        | "off-network-ProSe-imminent-peril-call-signalling-PQI"
        | "off-network-ProSe-layer-2-group-id"
        | "off-network-ProSe-media-PPPP"
        | "off-network-ProSe-media-PQI"
        | "off-network-ProSe-relay-service-code"
        | "off-network-ProSe-signalling-PPPP"
        | "off-network-ProSe-signalling-PQI" => Text(Hex),
        "mcdata-on-network-group-priority"
        | "mcvideo-on-network-group-priority"
        | "on-network-group-priority"
        | "user-reception-priority" => Text(BYTE),
        "mcptt-speech" | "mcvideo-video-media" => Any,
        "mcvideo-maximum-simultaneous-mcvideo-transmitting-group-members"
        | "mcvideo-off-network-maximum-simultaneous-transmissions"
        | "on-network-max-participant-count" => Text(NATURAL),
        "mcvideo-preferred-audio-encodings"
        | "mcvideo-preferred-video-encodings"
        | "preferred-voice-encodings" => Elements(&ENCODINGS),
        "on-network-regrouped" => Elements(&REGROUPED),
        "on-network-temporary" | "temporary" => Elements(&TEMPORARY),
        "regrouped" => Elements(&REGROUPED_2016),
        "user-priority" => Text(Value::UserPriority),
        _ => return None,
    })
}
