import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { Gateway } from './gateway.js';

export const MIB = 2 ** 20;

/** One gateway for all the tests of a file. `prepare` runs before it starts. */
export function sharedGateway(options, prepare) {
  const gateway = new Gateway(options);
  beforeAll(async () => {
    await prepare?.(gateway);
    await gateway.start();
  });
  afterAll(() => gateway.dispose());
  return gateway;
}

/** A gateway for this test alone. A concurrent test passes its context. */
export function ownGateway(options, context = { onTestFinished }) {
  const gateway = new Gateway(options);
  context.onTestFinished(() => gateway.dispose());
  return gateway.start();
}

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'warroom-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Skips a test that cannot run here, and says why. In CI it fails instead. */
export function needs(context, possible, what) {
  if (possible) return;
  if (process.env.CI) throw new Error(`This test needs ${what}.`);
  context.skip(`it needs ${what}`);
}

export const LOCAL_LINUX = [process.platform === 'linux', 'Linux, with the engine on the same machine'];
