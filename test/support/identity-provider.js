import { exportJWK, generateKeyPair, SignJWT } from 'jose';

process.env.TESTCONTAINERS_RYUK_DISABLED = 'true';
process.env.TESTCONTAINERS_HOST_OVERRIDE = '127.0.0.1';
const { GenericContainer, Wait } = await import('testcontainers');

const SERVE = `
import http.server, os
os.chdir("/srv")
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
open("/port", "w").write(str(server.server_port))
print("serving", flush=True)
server.serve_forever()`;

export async function newKey(kid, alg = 'RS256') {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const sign = (claims) => new SignJWT(claims).setProtectedHeader({ alg, kid }).sign(privateKey);
  return { jwk: { ...(await exportJWK(publicKey)), kid, alg }, sign };
}

/** Starts a web server in a container that serves an OIDC discovery document and a JWKS with these keys. */
export async function startIdentityProvider(keys) {
  const container = await new GenericContainer(process.env.WARROOM_TEST_BASE_IMAGE)
    .withNetworkMode('host')
    .withCommand(['python3', '-c', SERVE])
    .withWaitStrategy(Wait.forLogMessage('serving'))
    .withStartupTimeout(120_000)
    .start();
  const issuer = `http://127.0.0.1:${(await container.exec(['cat', '/port'])).output.trim()}`;
  const put = (path, value) =>
    container.copyContentToContainer([{ target: `/srv/${path}`, content: JSON.stringify(value) }]);
  const publish = (all) => put('keys.json', { keys: all.map(({ jwk }) => jwk) });
  await put('.well-known/openid-configuration', { issuer, jwks_uri: `${issuer}/keys.json` });
  await publish(keys);
  let stopped;
  return { issuer, publish, stop: () => (stopped ??= container.stop()) };
}
