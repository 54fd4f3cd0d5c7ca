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
import { buildImage, buildNodeBaseImage, captureOutput } from '../../../scripts/setup/gateway-image.js';
import { WHEELS } from '../../../scripts/setup/index.js';
import { ROOT } from '../../../scripts/setup/shell.js';

const FILE_SERVER = realpathSync(
  join(ROOT, 'node_modules/@modelcontextprotocol/server-filesystem/dist/index.js'),
);

/** Builds the image unless it exists, and returns its tag. Returns an empty string if this machine has no pip wheel. */
export async function buildToolsImage(base) {
  const wheel = existsSync(WHEELS) && readdirSync(WHEELS).find((name) => name.startsWith('pip-'));
  if (!wheel) return '';
  const dockerfile = `FROM ${await buildNodeBaseImage(base)}\nCOPY opt /opt\nENV PYTHONPATH=/opt/pip.whl\n`;
  const hash = createHash('sha256')
    .update(dockerfile + wheel)
    .update(readFileSync(FILE_SERVER));
  const tag = `warroom-test-tools:${hash.digest('hex').slice(0, 12)}`;
  if (await captureOutput('docker', 'images', '--quiet', tag)) return tag;

  const directory = mkdtempSync(join(tmpdir(), 'warroom-tools-'));
  try {
    cpSync(join(WHEELS, wheel), join(directory, 'opt/pip.whl'), { dereference: true });
    const banner = {
      js: 'import { createRequire as r } from "node:module"; const require = r(import.meta.url);',
    };
    buildSync({
      entryPoints: [FILE_SERVER],
      outfile: join(directory, 'opt/files.mjs'),
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner,
    });
    writeFileSync(join(directory, 'Dockerfile'), dockerfile);
    await buildImage(tag, directory);
    return tag;
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

export const TOOLS_IMAGE = process.env.WARROOM_TEST_TOOLS_IMAGE;
export const TOOLS_IMAGE_REQUIREMENT = [Boolean(TOOLS_IMAGE), 'Debian or Ubuntu, with python3-pip-whl'];
