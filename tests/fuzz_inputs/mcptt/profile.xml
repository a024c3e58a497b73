<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" XUI-URI="sip:a@h" user-profile-index="1"><Pre-selected-indication/></mcptt-user-profile>
