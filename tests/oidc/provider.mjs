// oidc-provider on loopback, with refresh rotation on. It prints its issuer, and then runs until
// its standard input closes. GET /test/events lists what it has granted and revoked.
import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const life = Number(process.argv[2]);
const server = createServer();
await new Promise((listening) => server.listen(0, '127.0.0.1', listening));
const issuer = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const provider = new Provider(issuer, {
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  clients: [{
    client_id: 'og-cli',
    application_type: 'native',
    token_endpoint_auth_method: 'none',
    redirect_uris: ['http://127.0.0.1/callback'],
    grant_types: ['authorization_code', 'refresh_token', 'urn:ietf:params:oauth:grant-type:device_code'],
  }],
  rotateRefreshToken: true,
  pkce: { required: () => true },
  features: {
    deviceFlow: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_, audience) => (
        { scope: '', audience, accessTokenFormat: 'jwt', accessTokenTTL: life }
      ),
    },
  },
});

const events = [];
provider.on('grant.success', (context) => events.push(context.oidc.params.grant_type));
provider.on('grant.revoked', () => events.push('revoked'));
const serve = provider.callback();
server.on('request', (request, response) => (
  request.url === '/test/events' ? response.end(JSON.stringify(events)) : serve(request, response)
));
process.stdin.on('end', () => process.exit()).resume();
console.log(`issuer ${issuer}`);
