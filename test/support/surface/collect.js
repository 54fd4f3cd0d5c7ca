import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { writeFiles } from '../files.js';
import { Gateway } from '../gateway/gateway.js';
import { listPacks, buildSurfacePolicyFiles } from './policy.js';
import { bundleOwnCode, findSnakeCaseStrings, collectStringFacts } from './program.js';
import { collectSampleFacts } from './samples.js';
import { describeInputSchema } from './schemas.js';
import { collectDefaultPolicyFacts, collectPackFacts, collectToolFacts } from './tools.js';

const OBSERVER = new URL('observer.js', import.meta.url).href;

async function withGateway(options, read) {
  const gateway = new Gateway(options);
  try {
    return await read(await gateway.start());
  } finally {
    await gateway.dispose();
  }
}

async function collectObservedFacts({ process: child }) {
  child.send('report');
  return (await once(child, 'message'))[0];
}

function collectPackageFacts(root, cli) {
  const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
  const { name, bin, exports = {} } = readJson('package.json');
  return [
    ...Object.keys(bin).map((command) => `package ${name} bin ${command}: exists`),
    ...Object.keys(exports).map((path) => `package ${name} export ${path}: exists`),
    ...describeInputSchema('helm values', readJson('helm/values.schema.json')),
    ...describeInputSchema('policy', JSON.parse(execFileSync(process.execPath, [cli, 'schema']))),
  ];
}

/**
 * Collects the public surface of the built checkout at `root`, as sorted facts (see compare.js). It needs a
 * PostgreSQL `database`, because a gateway on SQLite has no peer routes.
 */
export async function collectSurface(root, database, released) {
  const directory = mkdtempSync(join(tmpdir(), 'warroom-test-'));
  try {
    const cli = join(root, 'dist/warroom.js');
    const bundle = await bundleOwnCode(root, directory);
    const policy = writeFiles(
      join(directory, 'policy'),
      buildSurfacePolicyFiles(root, findSnakeCaseStrings(bundle.code)),
    );
    const flags = ['--policy', policy, '--database', database];
    const facts = [
      collectPackageFacts(root, cli),
      collectStringFacts(bundle.code, released),
      await withGateway({ cli, flags: ['--max-containers', '1'] }, collectDefaultPolicyFacts),
      await withGateway({ cli: bundle.cli, flags, execArgv: ['--import', OBSERVER] }, async (gateway) => [
        await collectObservedFacts(gateway),
        await collectToolFacts(gateway),
        await Promise.all(listPacks(root).map((pack) => collectPackFacts(gateway, pack))),
        await collectSampleFacts(gateway),
      ]),
    ];
    return [...new Set(facts.flat(Infinity))].sort();
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
