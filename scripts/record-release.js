// `npm run record-release -- COMMIT`: builds a release from git history, adds its public surface to the snapshot, and
// records its stores as fixtures. It never removes a line from the snapshot or replaces a fixture.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connectDocker, importBusybox } from '../test/support/engines/docker.js';
import { writeFiles } from '../test/support/files.js';
import { PostgresServer } from '../test/support/servers/postgres.js';
import { DIALECTS } from '../test/support/releases/databases.js';
import { RELEASES_DIRECTORY } from '../test/support/releases/fixture.js';
import { buildCommit, hasCommit } from '../test/support/releases/history.js';
import { recordFixture } from '../test/support/releases/record.js';
import { POLICY } from '../test/support/releases/scenario.js';
import { collectSurface } from '../test/support/surface/collect.js';
import { appendFacts } from '../test/support/surface/compare.js';
import { readSnapshot, writeSnapshot } from '../test/support/surface/snapshot.js';
import { fail, hasProgram, ROOT, run, logStep } from './setup/shell.js';

const [revision] = process.argv.slice(2);
if (!revision || !hasCommit(revision)) fail('Specify the release’s commit: npm run record-release -- COMMIT');
if (!hasProgram('sqlite3')) fail('Install sqlite3, which is needed to dump the SQLite store.');
const commit = execFileSync('git', ['rev-parse', `${revision}^{commit}`], {
  cwd: ROOT,
  encoding: 'utf8',
}).trim();

const checkout = mkdtempSync(join(tmpdir(), 'warroom-release-'));
const postgres = new PostgresServer();

async function recordStores(cli, version) {
  const files = { 'release.json': { version, commit, policy: POLICY } };
  for (const dialect of DIALECTS)
    for (const [name, content] of Object.entries(await recordFixture(cli, dialect, postgres)))
      files[`${dialect}/${name}`] = content;
  const directory = writeFiles(join(RELEASES_DIRECTORY, version), files);
  run(process.execPath, ['node_modules/prettier/bin/prettier.cjs', '--write', `${directory}/**/*.json`]);
}

try {
  await importBusybox(connectDocker());
  const cli = buildCommit(commit, checkout);
  const released = readSnapshot();
  const facts = appendFacts(released, await collectSurface(checkout, await postgres.database(), released));
  const { version } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
  if (existsSync(join(RELEASES_DIRECTORY, version)))
    logStep(`Version ${version} already has fixtures, so they are not recorded again`);
  else await recordStores(cli, version);
  writeSnapshot(facts);
  logStep(`Added ${facts.length - released.length} facts to the snapshot`);
} finally {
  await postgres.dispose();
  rmSync(checkout, { recursive: true, force: true });
}
