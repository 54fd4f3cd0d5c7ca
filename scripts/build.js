// Bundles the command line, roomd and the console into dist/.
import { chmodSync, cpSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { writeLicenses } from './build/licenses.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

const shared = { bundle: true, platform: 'node', target: 'node20', logLevel: 'warning' };
// `npm run coverage` sets this variable.
const plugins = process.env.WARROOM_COVERAGE
  ? [(await import('./coverage/instrument.js')).esbuildPlugin]
  : [];
const [gateway] = await Promise.all([
  build({
    ...shared,
    entryPoints: { warroom: 'src/cli/main.ts' },
    outdir: 'dist',
    format: 'esm',
    plugins,
    metafile: true,
    // Bundling halves a command's start-up time, and leaves users little to install. libsql has a binary for each
    // platform, so it cannot be bundled.
    // The others are optional native add-ons that their packages work without.
    external: ['libsql', 'pg-native', 'cpu-features', '*.node', 'bufferutil', 'utf-8-validate'],
    // The bundled CommonJS packages expect these globals.
    banner: {
      js: 'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url), __dirname = import.meta.dirname;',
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
writeLicenses(gateway.metafile, 'dist/THIRD-PARTY-LICENSES.txt');

// roomd runs on the engine's machine, so the package holds koffi's binary for each kind of Linux that it may meet.
cpSync('node_modules/koffi/LICENSE.txt', 'dist/koffi/LICENSE.txt');
for (const architecture of ['x64', 'arm64'])
  for (const [libc, system] of Object.entries({ glibc: 'linux', musl: 'musl' }))
    cpSync(
      `node_modules/koffi/build/koffi/${system}_${architecture}/koffi.node`,
      `dist/koffi/koffi-${architecture}-${libc}.node`,
    );
