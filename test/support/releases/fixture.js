// Reads and restores the stores recorded from past releases, which are in test/fixtures/releases/VERSION.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../../scripts/setup/shell.js';
import { attachStore } from './databases.js';

export const RELEASES_DIRECTORY = join(ROOT, 'test/fixtures/releases');
export const KEY_FILES = ['signing-key.pem', 'vault-key'];

const CLOCK = new URL('clock.js', import.meta.url).href;

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** Lists the recorded releases, each with its `version`, its `commit`, and the `policy` it was recorded with. */
export const listRecordedReleases = () =>
  readdirSync(RELEASES_DIRECTORY).map((version) => readJson(RELEASES_DIRECTORY, version, 'release.json'));

export function readFixture(version, dialect) {
  const read = (name) => readFileSync(join(RELEASES_DIRECTORY, version, dialect, name), 'utf8');
  const keys = Object.fromEntries(KEY_FILES.map((name) => [name, read(name)]));
  return { ...JSON.parse(read('record.json')), keys, dump: read('store.sql') };
}

/**
 * Restores a fixture for a gateway that has not started yet, and returns the store and its instance id. The gateway's
 * clock starts at the time of the recording, so that rows and tokens have not expired. The instance id is new each
 * time, so that two runs on one engine do not touch each other's containers.
 */
export async function restoreFixture(gateway, fixture, dialect, postgres) {
  mkdirSync(gateway.data);
  for (const [name, key] of Object.entries(fixture.keys))
    writeFileSync(join(gateway.data, name), key, { mode: 0o600 });
  const store = await attachStore(gateway, dialect, postgres);
  const instance = randomBytes(6).toString('hex');
  await store.restore(fixture.dump.replaceAll(fixture.instance, instance));
  gateway.execArgv = ['--import', CLOCK];
  gateway.env = { TEST_CLOCK_START: fixture.recordedAt };
  return { store, instance };
}
