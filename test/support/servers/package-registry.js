import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { createTar } from '../engines/docker.js';
import { createDirectoryWith } from '../files.js';
import { startUpstream } from './upstreams.js';

/** Starts a server that is both an npm registry and a pip index. Each has one package, `greet`. */
export async function startPackageRegistry({ tls } = {}) {
  const manifest = { name: 'greet', version: '1.0.0' };
  const tarball = gzipSync(
    await createTar([
      { name: 'package/package.json', content: JSON.stringify(manifest) },
      { name: 'package/index.js', content: 'console.log("from npm")' },
    ]),
  );
  const directory = createDirectoryWith({
    'greet.py': 'print("from pip")',
    'greet-1.0.dist-info/METADATA': 'Metadata-Version: 2.1\nName: greet\nVersion: 1.0\n',
    'greet-1.0.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    'greet-1.0.dist-info/RECORD': '',
  });
  execFileSync('python3', ['-m', 'zipfile', '-c', 'wheel', 'greet.py', 'greet-1.0.dist-info'], {
    cwd: directory,
  });
  return startUpstream(
    ({ url, headers }, response) => {
      const dist = { tarball: `http${tls ? 's' : ''}://${headers.host}/greet.tgz` };
      const [type, body] =
        {
          '/greet': [
            'application/json',
            JSON.stringify({
              name: 'greet',
              'dist-tags': { latest: '1.0.0' },
              versions: { '1.0.0': { ...manifest, dist } },
            }),
          ],
          '/greet.tgz': ['application/gzip', tarball],
          '/simple/greet/': ['text/html', '<a href="/greet-1.0-py3-none-any.whl">greet</a>'],
          '/greet-1.0-py3-none-any.whl': ['application/zip', readFileSync(join(directory, 'wheel'))],
        }[url] ?? [];
      response.writeHead(body ? 200 : 404, { 'content-type': type ?? 'text/plain' }).end(body);
    },
    { tls },
  );
}
