<?xml version="1.0" encoding="UTF-8"?>
<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0">
  <request>
    <group-regroup-creation>
      <group xmlns="urn:oma:xml:poc:list-service" xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
        <list-service uri="sip:flood@north.example">
          <display-name>Flood response</display-name>
          <mcpttgi:on-network-temporary>
            <mcpttgi:constituent-MCPTT-group-IDs>
              <mcpttgi:constituent-MCPTT-group-ID>sip:fire@north.example</mcpttgi:constituent-MCPTT-group-ID>
              <mcpttgi:constituent-MCPTT-group-ID>sip:ems@south.example</mcpttgi:constituent-MCPTT-group-ID>
            </mcpttgi:constituent-MCPTT-group-IDs>
          </mcpttgi:on-network-temporary>
        </list-service>
      </group>
    </group-regroup-creation>
  </request>
</document>
