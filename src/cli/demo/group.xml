<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:oxe="urn:oma:xml:xdm:extensions"
       xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="GROUP-ID">
    <display-name>GROUP-NAME</display-name>
    <list>
      <entry uri="sip:ana@north.example"/>
      <entry uri="sip:bo@south.example"/>
    </list>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
      </oxe:service>
    </oxe:supported-services>
    <mcpttgi:on-network-group-priority>120</mcpttgi:on-network-group-priority>
  </list-service>
</group>
