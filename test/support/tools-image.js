// Builds a test image that adds Node, npm, pip and the filesystem MCP server to the base image.
import { createHash } from 'node:crypto';
import {
  cpSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { build, nodeBase, output } from '../../scripts/setup/gateway-image.js';
import { WHEELS } from '../../scripts/setup/index.js';
import { ROOT } from '../../scripts/setup/shell.js';

const FILE_SERVER = realpathSync(
  join(ROOT, 'node_modules/@modelcontextprotocol/server-filesystem/dist/index.js'),
);

/** Builds the image unless it exists, and returns its tag. Returns an empty string if this machine has no pip wheel. */
export async function toolsImage(base) {
  const wheel = existsSync(WHEELS) && readdirSync(WHEELS).find((name) => name.startsWith('pip-'));
  if (!wheel) return '';
  const recipe = `FROM ${await nodeBase(base)}\nCOPY opt /opt\nENV PYTHONPATH=/opt/pip.whl\n`;
  const hash = createHash('sha256')
    .update(recipe + wheel)
    .update(readFileSync(FILE_SERVER));
  const tag = `warroom-test-tools:${hash.digest('hex').slice(0, 12)}`;
  if (await output('docker', 'images', '--quiet', tag)) return tag;

  const folder = mkdtempSync(join(tmpdir(), 'warroom-tools-'));
  try {
    cpSync(join(WHEELS, wheel), join(folder, 'opt/pip.whl'), { dereference: true });
    const banner = {
      js: 'import { createRequire as r } from "node:module"; const require = r(import.meta.url);',
    };
    buildSync({
      entryPoints: [FILE_SERVER],
      outfile: join(folder, 'opt/files.mjs'),
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner,
    });
    writeFileSync(join(folder, 'Dockerfile'), recipe);
    await build(tag, folder);
    return tag;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export const TOOLS_IMAGE = process.env.WARROOM_TEST_TOOLS_IMAGE;
export const TOOLS = [Boolean(TOOLS_IMAGE), 'Debian or Ubuntu, with python3-pip-whl'];
