// Bundles the command line, roomd and the console into dist/.
import { chmodSync, cpSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

const shared = { bundle: true, platform: 'node', target: 'node20', logLevel: 'warning' };
await Promise.all([
  build({
    ...shared,
    entryPoints: { warroom: 'src/cli/main.ts' },
    outdir: 'dist',
    format: 'esm',
    // With the rest bundled, a command starts in half the time. These load files of their own, or are seldom needed.
    external: ['@kubernetes/client-node', 'dockerode', 'libsql', 'pg', 'pino'],
    banner: {
      js: 'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url);',
    },
    // Each command loads only what it needs, so that `token` and `check` start quickly.
    splitting: true,
  }),
  build({ ...shared, entryPoints: ['src/roomd/main.ts'], outfile: 'dist/roomd.cjs', format: 'cjs' }),
  build({
    ...shared,
    platform: 'browser',
    target: 'es2022',
    entryPoints: ['main.ts', 'style.css', 'index.html', 'icon.svg'].map((name) => `src/console/${name}`),
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'dist/console',
  }),
]);
chmodSync('dist/warroom.js', 0o755);

// roomd runs on the engine's machine, so the package holds koffi's binary for each kind of Linux that it may meet.
cpSync('node_modules/koffi/LICENSE.txt', 'dist/koffi/LICENSE.txt');
for (const architecture of ['x64', 'arm64'])
  for (const [libc, system] of Object.entries({ glibc: 'linux', musl: 'musl' }))
    cpSync(
      `node_modules/koffi/build/koffi/${system}_${architecture}/koffi.node`,
      `dist/koffi/koffi-${architecture}-${libc}.node`,
    );
