import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { Gateway } from './gateway/gateway.js';

export const MIB = 2 ** 20;

/** Returns a gateway that all the tests of a file or `describe` block share. `prepare` runs before it starts. */
export function useSharedGateway(options, prepare) {
  const gateway = new Gateway(options);
  beforeAll(async () => {
    await prepare?.(gateway);
    await gateway.start();
  });
  afterAll(() => gateway.dispose());
  return gateway;
}

/** Starts a gateway that is disposed of when the current test ends. A concurrent test must pass its `context`. */
export function startTestGateway(options, context = { onTestFinished }) {
  const gateway = new Gateway(options);
  context.onTestFinished(() => gateway.dispose());
  return gateway.start();
}

/** Creates a temporary directory that is removed when the current test ends. */
export function createTempDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'warroom-test-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/**
 * Skips the test, with a reason, if this machine does not meet a requirement. In CI, fails the test instead. Each
 * `…_REQUIREMENT` constant is an `[isMet, description]` pair to spread into the arguments.
 */
export function skipUnlessMet(context, isMet, description) {
  if (isMet) return;
  if (process.env.CI) throw new Error(`This test needs ${description}.`);
  context.skip(`it needs ${description}`);
}

export const LOCAL_LINUX_REQUIREMENT = [
  process.platform === 'linux',
  'Linux, with the engine on the same machine',
];
