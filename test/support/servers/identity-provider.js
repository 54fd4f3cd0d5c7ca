import { exportJWK, generateKeyPair, SignJWT } from 'jose';

process.env.TESTCONTAINERS_RYUK_DISABLED = 'true';
process.env.TESTCONTAINERS_HOST_OVERRIDE = '127.0.0.1';
const { GenericContainer, Wait } = await import('testcontainers');

const SERVER_SCRIPT = `
import http.server, os
os.chdir("/srv")
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
open("/port", "w").write(str(server.server_port))
print("serving", flush=True)
server.serve_forever()`;

export async function generateIssuerKey(kid, alg = 'RS256') {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const sign = (claims) => new SignJWT(claims).setProtectedHeader({ alg, kid }).sign(privateKey);
  return { jwk: { ...(await exportJWK(publicKey)), kid, alg }, sign };
}

/** Starts a web server in a container that serves an OIDC discovery document and a JWKS with these keys. */
export async function startIdentityProvider(keys) {
  const container = await new GenericContainer(process.env.WARROOM_TEST_BASE_IMAGE)
    .withNetworkMode('host')
    .withCommand(['python3', '-c', SERVER_SCRIPT])
    .withWaitStrategy(Wait.forLogMessage('serving'))
    .withStartupTimeout(120_000)
    .start();
  const issuer = `http://127.0.0.1:${(await container.exec(['cat', '/port'])).output.trim()}`;
  const putFile = (path, value) =>
    container.copyContentToContainer([{ target: `/srv/${path}`, content: JSON.stringify(value) }]);
  const publish = (publishedKeys) => putFile('keys.json', { keys: publishedKeys.map(({ jwk }) => jwk) });
  await putFile('.well-known/openid-configuration', { issuer, jwks_uri: `${issuer}/keys.json` });
  await publish(keys);
  let stopped;
  return { issuer, publish, stop: () => (stopped ??= container.stop()) };
}
