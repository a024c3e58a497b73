// An OpenID provider on loopback, whose access tokens are JWTs that name their user by e-mail address.
// It has a new key at each start. Usage: node provider.mjs PORT
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const scope = "3gpp:mc:ptt_group_management_service";
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  clients: [
    { client_id: "ana", client_secret: "test", grant_types: ["client_credentials"], redirect_uris: [], response_types: [] },
  ],
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: {
      defaultResource: () => "urn:example:gms",
      getResourceServerInfo: () => ({ scope, audience: "gms", accessTokenFormat: "jwt" }),
    },
  },
  extraTokenClaims: (_, token) => ({ email: `${token.clientId}@north.example` }),
}).listen(port, "127.0.0.1");
