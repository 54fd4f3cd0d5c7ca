import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { writeFiles } from '../folders.js';
import { Gateway } from '../gateway.js';
import { packsOf, policyFiles } from './policy.js';
import { bundleOwnCode, snakeCaseStrings, stringFacts } from './program.js';
import { sampleFacts } from './samples.js';
import { inputFacts } from './schemas.js';
import { defaultPolicyFacts, packFacts, toolFacts } from './tools.js';

const OBSERVER = new URL('observer.js', import.meta.url).href;

async function withGateway(options, read) {
  const gateway = new Gateway(options);
  try {
    return await read(await gateway.start());
  } finally {
    await gateway.dispose();
  }
}

async function observedFacts({ process: child }) {
  child.send('report');
  return (await once(child, 'message'))[0];
}

function packageFacts(root, cli) {
  const json = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
  const { name, bin, exports = {} } = json('package.json');
  return [
    ...Object.keys(bin).map((command) => `package ${name} bin ${command}: exists`),
    ...Object.keys(exports).map((path) => `package ${name} export ${path}: exists`),
    ...inputFacts('helm values', json('helm/values.schema.json')),
    ...inputFacts('policy', JSON.parse(execFileSync(process.execPath, [cli, 'schema']))),
  ];
}

/**
 * Collects the public surface of the built checkout at `root`, as sorted facts (see compare.js). It needs a
 * PostgreSQL `database`, because a gateway on SQLite has no peer routes.
 */
export async function collectSurface(root, database, released) {
  const folder = mkdtempSync(join(tmpdir(), 'warroom-test-'));
  try {
    const cli = join(root, 'dist/warroom.js');
    const own = await bundleOwnCode(root, folder);
    const policy = writeFiles(join(folder, 'policy'), policyFiles(root, snakeCaseStrings(own.code)));
    const flags = ['--policy', policy, '--database', database];
    const facts = [
      packageFacts(root, cli),
      stringFacts(own.code, released),
      await withGateway({ cli, flags: ['--max-containers', '1'] }, defaultPolicyFacts),
      await withGateway({ cli: own.cli, flags, execArgv: ['--import', OBSERVER] }, async (gateway) => [
        await observedFacts(gateway),
        await toolFacts(gateway),
        await Promise.all(packsOf(root).map((pack) => packFacts(gateway, pack))),
        await sampleFacts(gateway),
      ]),
    ];
    return [...new Set(facts.flat(Infinity))].sort();
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
