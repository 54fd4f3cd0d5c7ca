import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { gzipSync } from 'node:zlib';
import { createBusyboxRootfs } from '../engines/docker.js';

const MANIFEST_TYPE = 'application/vnd.docker.distribution.manifest.v2+json';
const computeDigest = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;

/**
 * Starts an image registry on loopback with one unique image, so that no engine has it cached. The download of its
 * layer stalls halfway until `release()` is called.
 */
export async function startImageRegistry({ login } = {}) {
  // The containerd image store reports progress in whole MiB, so half of the layer must exceed 1 MiB.
  const rootfs = await createBusyboxRootfs({
    extra: [{ name: 'unique', content: randomBytes(2 * 2 ** 20) }],
  });
  const layer = gzipSync(rootfs);
  const architecture = { x64: 'amd64' }[process.arch] ?? process.arch;
  const config = Buffer.from(
    JSON.stringify({
      architecture,
      os: 'linux',
      config: {},
      rootfs: { type: 'layers', diff_ids: [computeDigest(rootfs)] },
    }),
  );
  const createDescriptor = (kind, bytes) => ({
    mediaType: `application/vnd.docker.${kind}`,
    size: bytes.length,
    digest: computeDigest(bytes),
  });
  const manifest = JSON.stringify({
    schemaVersion: 2,
    mediaType: MANIFEST_TYPE,
    config: createDescriptor('container.image.v1+json', config),
    layers: [createDescriptor('image.rootfs.diff.tar.gzip', layer)],
  });
  let release;
  const released = new Promise((resolve) => (release = resolve));

  const server = createServer(async ({ url, headers }, response) => {
    if (login && headers.authorization !== `Basic ${btoa(login)}`) {
      response.writeHead(401, { 'www-authenticate': 'Basic realm="test"' }).end();
    } else if (url === '/v2/') response.end('{}');
    else if (url.startsWith('/v2/present/manifests/')) {
      response
        .writeHead(200, {
          'content-type': MANIFEST_TYPE,
          'docker-content-digest': computeDigest(manifest),
          'content-length': manifest.length,
        })
        .end(manifest);
    } else if (url.endsWith(computeDigest(config))) response.end(config);
    else if (url.endsWith(computeDigest(layer))) {
      const half = layer.length >> 1;
      response.writeHead(200, { 'content-length': layer.length }).write(layer.subarray(0, half));
      await released;
      response.end(layer.subarray(half));
    } else {
      response.writeHead(404, { 'content-type': 'application/json' });
      response.end(JSON.stringify({ errors: [{ code: 'MANIFEST_UNKNOWN', message: 'manifest unknown' }] }));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const host = `127.0.0.1:${server.address().port}`;
  const close = () => {
    release();
    server.close().closeAllConnections();
  };
  return { host, image: `${host}/present:1`, missing: `${host}/missing:1`, release, close };
}
