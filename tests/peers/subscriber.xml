<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes to a local and a partner's group, waits for a change of each, and unsubscribes. -->
<scenario name="subscriber">
  <send retrans="500">
    <![CDATA[
      SUBSCRIBE sip:gms-proxy@north.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:phone@ims.example>;tag=[pid]
      To: <sip:gms-proxy@north.example>
      Call-ID: [call_id]
      CSeq: 1 SUBSCRIBE
      Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: xcap-diff
      Expires: 600
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-access-token type="Normal"><mcpttString>[token]</mcpttString></mcptt-access-token>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/resource-lists+xml

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>
      <entry uri="org.openmobilealliance.groups/global/byGroupID/sip:fire@north.example"/>
      <entry uri="org.openmobilealliance.groups/global/byGroupID/sip:ems@south.example"/>
      </list></resource-lists>
      --part--
    ]]>
  </send>
  <recv response="200" rrs="true"/>

  <label id="listen"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="ems@south.example. previous-etag" search_in="body" assign_to="done"/>
    </action>
  </recv>
  <send next="leave" test="done">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>
  <nop next="listen"/>

  <label id="leave"/>
  <send retrans="500">
    <![CDATA[
      SUBSCRIBE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      From: <sip:phone@ims.example>;tag=[pid]
      To: <sip:gms-proxy@north.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 SUBSCRIBE
      Event: xcap-diff
      Expires: 0
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="terminated" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="done"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>
</scenario>
