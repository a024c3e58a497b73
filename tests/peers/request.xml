<?xml version="1.0" encoding="UTF-8"?>
<!-- One request outside a dialog, and the status that it must get. The words in capitals are filled in. -->
<scenario name="request">
  <send retrans="500"><![CDATA[
METHOD TARGET SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
Max-Forwards: 70
From: <SENDER>;tag=[pid]
To: <TARGET>
Call-ID: [call_id]
CSeq: 1 METHOD
Contact: <sip:sipp@[local_ip]:[local_port]>
P-Asserted-Identity: <SENDER>
HEADERS
Content-Length: [len]

CONTENT
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="STATUS"/>
  <!--ACK
  <send><![CDATA[
ACK TARGET SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
Max-Forwards: 70
From: <SENDER>;tag=[pid]
[last_To:]
Call-ID: [call_id]
CSeq: 1 ACK
Content-Length: 0
  ]]></send>
  ACK-->
</scenario>
