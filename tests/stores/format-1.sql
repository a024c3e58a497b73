CREATE FUNCTION public.xcap_gateway_announce() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
    BEGIN
        IF NEW.owner IS NOT NULL THEN
            PERFORM pg_notify('xcap_gateway', NEW.id);
        ELSIF OLD.owner IS NOT NULL THEN
            PERFORM pg_notify('xcap_gateway', '-' || OLD.id);
        END IF;
        RETURN NULL;
    END $$;
CREATE TABLE public.groups (
    id text NOT NULL,
    etag text NOT NULL,
    owner text,
    name text,
    modified bigint NOT NULL,
    regrouping bigint NOT NULL,
    content text NOT NULL
);
CREATE TABLE public.xcap_gateway_format (
    version integer
);
INSERT INTO public.groups VALUES ('sip:boats@north.example', 'd249d9083003f24e', 'sip:ana@north.example', 'boats', 1797745776030, 1, '<group xmlns="urn:oma:xml:poc:list-service" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"><list-service uri="sip:boats@north.example"><display-name>Räddning</display-name><list><entry uri="sip:cy@north.example"/><entry uri="sip:di@north.example"/></list><mcpttgi:on-network-regrouped xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0" temporary-MCPTT-group-ID="sip:harbour@south.example" temporary-MCPTT-group-requestor="sip:dispatch@south.example"><mcpttgi:constituent-MCPTT-group-IDs><mcpttgi:constituent-MCPTT-group-ID>sip:boats@north.example</mcpttgi:constituent-MCPTT-group-ID><mcpttgi:constituent-MCPTT-group-ID>sip:divers@south.example</mcpttgi:constituent-MCPTT-group-ID></mcpttgi:constituent-MCPTT-group-IDs><mcpttgi:protect-media>true</mcpttgi:protect-media><mcpttgi:protect-floor-control-signalling>true</mcpttgi:protect-floor-control-signalling></mcpttgi:on-network-regrouped></list-service></group>');
INSERT INTO public.groups VALUES ('sip:fire@north.example', '224113e611bc6f80', 'sip:ana@north.example', 'fire', 1797745775873, 1, '<group xmlns="urn:oma:xml:poc:list-service" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"><list-service uri="sip:fire@north.example"><display-name>Räddning</display-name><list><entry uri="sip:cy@north.example"/><entry uri="sip:di@north.example"/></list><mcpttgi:on-network-regrouped xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0" temporary-MCPTT-group-ID="sip:flood@north.example" temporary-MCPTT-group-requestor="sip:dispatch@north.example"><mcpttgi:constituent-MCPTT-group-IDs><mcpttgi:constituent-MCPTT-group-ID>sip:fire@north.example</mcpttgi:constituent-MCPTT-group-ID><mcpttgi:constituent-MCPTT-group-ID>sip:ems@south.example</mcpttgi:constituent-MCPTT-group-ID></mcpttgi:constituent-MCPTT-group-IDs><mcpttgi:protect-media>true</mcpttgi:protect-media><mcpttgi:protect-floor-control-signalling>true</mcpttgi:protect-floor-control-signalling></mcpttgi:on-network-regrouped></list-service></group>');
INSERT INTO public.groups VALUES ('sip:flood@north.example', 'd885f83f23a82f50', 'sip:dispatch@north.example', 'flood', 1797745775874, 1, '<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"><list-service uri="sip:flood@north.example"><gi:on-network-temporary><gi:constituent-MCPTT-group-IDs><gi:constituent-MCPTT-group-ID>sip:fire@north.example</gi:constituent-MCPTT-group-ID><gi:constituent-MCPTT-group-ID>sip:ems@south.example</gi:constituent-MCPTT-group-ID></gi:constituent-MCPTT-group-IDs></gi:on-network-temporary><mcpttgi:protect-media xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">true</mcpttgi:protect-media><mcpttgi:protect-floor-control-signalling xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">true</mcpttgi:protect-floor-control-signalling></list-service></group>
');
INSERT INTO public.groups VALUES ('sip:odd@north.example', 'c528395bb7608c7f', 'sip:ana@north.example', 'odd', 1797745775794, 0, '<group xmlns="urn:oma:xml:poc:list-service" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"><list-service uri="sip:odd@north.example"><display-name>Räddning</display-name><list><entry uri="sip:cy@north.example"/><entry uri="sip:di@north.example"/></list><cp:ruleset><cp:rule id="r"><cp:conditions><cp:identity><cp:many><cp:except id="sip:%63y@north.example"/></cp:many></cp:identity></cp:conditions><cp:actions><gi:on-network-allow-getting-member-list>true</gi:on-network-allow-getting-member-list></cp:actions></cp:rule></cp:ruleset><gi:owner xmlns:p=""/><gi:permitted-geographic-area><gi:EllipsoidArcArea><gi:Center><gi:Longitude>1</gi:Longitude><gi:Latitude>2</gi:Latitude></gi:Center></gi:EllipsoidArcArea></gi:permitted-geographic-area></list-service></group>');
INSERT INTO public.groups VALUES ('sip:police@north.example', '31914491eee246f3', 'sip:ana@north.example', 'police', 1797745777957, 0, '<group xmlns="urn:oma:xml:poc:list-service" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"><list-service uri="sip:police@north.example"><display-name>Räddning</display-name><list><entry uri="sip:cy@north.example"/><entry uri="sip:di@north.example"/></list></list-service></group>');
INSERT INTO public.groups VALUES ('sip:storm@north.example', '68d5f2cac2e0b28d', NULL, NULL, 1797745777956, 1, '{"claimed_until":0,"next_try":1797745778958,"removals":[{"absent_since":null,"constituent":"sip:rescue@south.example","in_doubt":false,"last_error":"cannot connect: Connection refused (os error 111)"}],"since":1797745777956,"stage":"dissolving"}');
INSERT INTO public.xcap_gateway_format VALUES (1);
ALTER TABLE ONLY public.groups
    ADD CONSTRAINT groups_owner_name_key UNIQUE (owner, name);
ALTER TABLE ONLY public.groups
    ADD CONSTRAINT groups_pkey PRIMARY KEY (id);
CREATE INDEX groups_regrouping ON public.groups USING btree (id) WHERE (regrouping = 1);
CREATE TRIGGER announce AFTER INSERT OR DELETE OR UPDATE ON public.groups FOR EACH ROW EXECUTE FUNCTION public.xcap_gateway_announce();
