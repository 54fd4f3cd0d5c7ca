import { createHash, randomBytes } from 'node:crypto';
import { beforeEach, expect, test } from 'vitest';
import { MIB, skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { writeFiles } from '../support/files.js';
import { startPackageRegistry } from '../support/servers/package-registry.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { TOOLS_IMAGE_REQUIREMENT, TOOLS_IMAGE } from '../support/engines/tools-image.js';
import { createCertificate, startGitServer, startUpstream } from '../support/servers/upstreams.js';

beforeEach((context) => skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT));

const buildPolicy = (network, rest) => shellPolicy({ sandbox: { image: TOOLS_IMAGE, network }, ...rest });
const respondHello = (_, response) => response.end('hello');

async function startRoomWithNetwork(network, rest, env) {
  return (await startTestGateway({ policy: buildPolicy(network, rest), env })).room();
}

test('curl, git, npm and pip work against allowed hosts, over TLS', async () => {
  const tls = createCertificate();
  const [web, git, registry] = [
    await startUpstream(respondHello, { tls }),
    await startGitServer({ tls }),
    await startPackageRegistry({ tls }),
  ];
  const room = await startRoomWithNetwork({ allow: [web.host, git.host, registry.host] });
  await room.write('ca.pem', tls.cert);

  expect(await room.out(`curl -fsS --cacert ca.pem ${web.url}`)).toBe('hello');
  expect(
    await room.out(`GIT_SSL_CAINFO=$PWD/ca.pem git clone -q ${git.repository} && cat project/README.md`),
  ).toBe('A project.\n');
  const npm = `npm install --no-audit --fetch-retries 0 --cafile ca.pem --registry ${registry.url} greet`;
  expect(await room.out(`${npm} >&2 && node -e 'require("greet")'`)).toBe('from npm\n');
  const pip = `python3 -m pip install -q --cert ca.pem --index-url ${registry.url}/simple --target lib greet`;
  expect(await room.out(`${pip} && PYTHONPATH=lib python3 -m greet`)).toBe('from pip\n');
});

test('a host that is not on the allowlist is refused, and every connection is audited and counted', async () => {
  const [allowed, other, local] = [
    await startUpstream(respondHello),
    await startUpstream(respondHello),
    await startUpstream(respondHello, { address: '127.0.0.1' }),
  ];
  const room = await startRoomWithNetwork({ allow: [allowed.host, 'localhost'] });
  expect(await room.out(`curl -fsS ${allowed.url}`)).toBe('hello');

  const refusal = `${other.host} is not in the sandbox's network.allow`;
  expect(await room.out(`curl -sS ${other.url}`)).toContain(refusal);
  const tunnelled = await room.sh(`curl -fsS --proxytunnel ${other.url}`);
  expect(tunnelled).toMatchObject({ status: 'failed', hints: [expect.stringContaining(refusal)] });
  expect(await room.out(`curl -sS --noproxy '' http://localhost:${local.port}`)).toContain(
    `localhost:${local.port} has a private address`,
  );
  expect(await room.sh(`curl -sS --noproxy '*' ${allowed.url}`)).toMatchObject({ exitCode: 7 });
  expect([allowed.seen.length, other.seen.length, local.seen.length]).toEqual([1, 0, 0]);

  const readConnectionRecords = async () =>
    (await room.gateway.audit()).filter(({ event }) => event === 'connection');
  await expect.poll(readConnectionRecords).toHaveLength(4);
  expect(await readConnectionRecords()).toContainEqual(
    expect.objectContaining({ room: room.name, status: 'succeeded', host: '127.0.0.2', port: allowed.port }),
  );
  expect(await room.gateway.metric('warroom_egress_connections_total', { status: 'refused' })).toBe(3);
  expect(await room.gateway.metric('warroom_egress_bytes_total')).toBeGreaterThan(0);
});

test('large bodies arrive intact in both directions', async () => {
  const body = randomBytes(20 * MIB);
  const server = await startUpstream((request, response) =>
    request.url === '/echo' ? request.pipe(response) : response.end(body),
  );
  const room = await startRoomWithNetwork({ allow: [server.host], maxBytes: '64Mi' });
  const digest = createHash('sha256').update(body).digest('hex');
  expect(await room.out(`curl -fsS --proxytunnel ${server.url}/large | tee large | sha256sum`)).toContain(
    digest,
  );
  expect(await room.out(`curl -fsS -T large ${server.url}/echo | sha256sum`)).toContain(digest);
});

test('200 requests over 100 parallel connections all succeed', async () => {
  const server = await startUpstream((_, response) => response.end('.'));
  const room = await startRoomWithNetwork({ allow: [server.host] });
  expect(await room.out(`curl -fsS -Z --parallel-immediate --parallel-max 100 '${server.url}/[1-200]'`)).toBe(
    '.'.repeat(200),
  );
});

test('a connection that exceeds maxBytes is closed, and the result has a hint', async () => {
  const chunk = Buffer.alloc(MIB);
  const server = await startUpstream((_, response) => {
    const writeForever = () => response.write(chunk, (error) => error || writeForever());
    writeForever();
  });
  const room = await startRoomWithNetwork({ allow: [server.host], maxBytes: '64Mi' });
  const result = await room.sh(`curl -fsS -o /dev/null ${server.url}/endless`);
  expect(result).toMatchObject({
    status: 'failed',
    hints: [expect.stringContaining('exceeded network.maxBytes')],
  });
});

test('a change to the allowlist applies to a running room, and closes connections that are no longer allowed', async () => {
  const [first, second] = [
    await startUpstream((_, response) => response.write('flowing')),
    await startUpstream(respondHello),
  ];
  const room = await startRoomWithNetwork({ allow: [first.host] });
  const stream = await room.start(`touch /tmp/same; curl -sSN --proxytunnel ${first.url}`);
  await room.untilOutput(stream, 'flowing');

  writeFiles(room.gateway.directory, { 'policy.json': buildPolicy({ allow: [second.host] }) });
  expect(await room.wait(stream)).toMatchObject({ status: 'failed' });
  expect(await room.out(`test -e /tmp/same && curl -fsS ${second.url}`)).toBe('hello');
});

test('a room’s network access works again after a gateway restart', async () => {
  const server = await startUpstream(respondHello);
  const { gateway, name } = await startRoomWithNetwork({ allow: [server.host] }).then(
    async (room) => (await room.out('touch /tmp/same'), room),
  );
  await gateway.stop();
  await gateway.start();
  expect(await (await gateway.room({ name })).out(`test -e /tmp/same && curl -fsS ${server.url}`)).toBe(
    'hello',
  );
});

const ROUTE_TOKEN = 'token-of-the-route';

/** Starts a room with the route `api`, whose server echoes the Authorization header and has two redirects. */
async function startRoomWithRoute() {
  const tls = createCertificate();
  const elsewhere = await startUpstream(respondHello);
  const api = await startUpstream(
    ({ url, headers }, response) => {
      const location = { '/v1/moved': '/v1/echo', '/v1/away': elsewhere.url }[url];
      if (location) return response.writeHead(302, { location }).end();
      response
        .writeHead(200, { 'x-seen': headers.authorization ?? '' })
        .end(`You sent ${headers.authorization}`);
    },
    { tls },
  );
  const routes = {
    api: { url: `${api.url}/v1`, headers: { Authorization: 'Bearer {env:TOKEN}' }, methods: ['GET'] },
    unused: { url: api.url },
  };
  const room = await startRoomWithNetwork(
    { allow: [elsewhere.host], routes: ['api'] },
    { routes },
    { TOKEN: ROUTE_TOKEN, NODE_EXTRA_CA_CERTS: tls.file },
  );

  // The response is printed as base64 to show what the room really received. A plain result would be redacted anyway.
  const curl = async (args) =>
    Buffer.from(await room.out(`curl -sSiL --path-as-is ${args} | base64`), 'base64').toString();
  return { api, elsewhere, curl };
}

test('a route adds credentials, which reach neither the room in an echo nor another host in a redirect', async () => {
  const { api, elsewhere, curl } = await startRoomWithRoute();
  const response = await curl('$WARROOM_ROUTES/api/moved');
  expect(response).toContain('You sent Bearer ***');
  expect(response).not.toContain(ROUTE_TOKEN);
  expect(api.seen.map(({ url, headers }) => [url, headers.authorization])).toEqual([
    ['/v1/moved', `Bearer ${ROUTE_TOKEN}`],
    ['/v1/echo', `Bearer ${ROUTE_TOKEN}`],
  ]);

  expect(await curl('$WARROOM_ROUTES/api/away')).toContain('hello');
  expect(JSON.stringify(elsewhere.seen)).not.toContain(ROUTE_TOKEN);
  expect(api.seen).toHaveLength(3);
});

test('a path with "..", a method that is not allowed, and a route that is not granted are refused', async () => {
  const { api, curl } = await startRoomWithRoute();
  expect(await curl('$WARROOM_ROUTES/api/../admin')).toContain('must not contain ".."');
  expect(await curl('-X DELETE $WARROOM_ROUTES/api/echo')).toContain('does not allow the method DELETE');
  expect(await curl('$WARROOM_ROUTES/unused')).toContain('has no route unused');
  expect(api.seen).toEqual([]);
});

test('pipelined requests are not forwarded, and the upstream connection closes when the client disconnects', async () => {
  let openConnections = 0;
  const server = await startUpstream(
    ({ socket }) => void (openConnections++, socket.on('close', () => openConnections--)),
  );
  const room = await startRoomWithNetwork({ allow: [server.host] });
  const request = `POST ${server.url} HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 0\r\n\r\n`;
  await room.write('many', request.repeat(50));
  await room.out(
    `python3 -c 'import socket; s = socket.create_connection(("127.0.0.1", 61788)); s.sendall(open("many", "rb").read()); s.recv(1)'; true`,
  );
  await expect
    .poll(async () => (await room.gateway.audit()).filter(({ event }) => event === 'connection'))
    .toHaveLength(1);
  await expect.poll(() => openConnections).toBe(0);
  expect(server.seen.length).toBeLessThan(2);
});
