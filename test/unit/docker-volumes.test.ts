/**
 * Tests how Docker's errors decide whether volumes get a hard size limit. Docker is mocked, because a real daemon
 * cannot be made to return each of these errors.
 */
import { expect, test } from 'vitest';
import { VolumeManager } from '../../src/engines/docker/volumes/volume-manager.ts';
import { EngineApiError } from '../../src/engines/engine.ts';

function createManagerThatFailsOnce(status, message) {
  const [sizes, reasons, failures] = [[], [], [new EngineApiError(status, message)]];
  const createVolume = async ({ DriverOpts }) => {
    if (failures.length > 0) throw failures.pop();
    return sizes.push(DriverOpts?.size);
  };
  const volumes = new VolumeManager({ request: (request) => request({ createVolume }) }, 'i', (reason) =>
    reasons.push(reason),
  );
  return { volumes, sizes, reasons };
}

test('a temporary failure creates no volume, and the retry creates one with a hard limit', async () => {
  const { volumes, sizes, reasons } = createManagerThatFailsOnce(
    500,
    'error setting quota: input/output error',
  );
  await expect(volumes.ensure('a', 100)).rejects.toThrow('input/output error');
  await volumes.ensure('a', 100);
  expect([sizes, reasons]).toEqual([['200'], []]);
});

test.each([
  [400, 'quota size requested but no quota support'],
  [500, 'create a: quota size requested but no quota support'],
  [500, 'create a: invalid option: "size"'],
])(
  'if Docker responds with %d "%s", volumes are created without a limit, and this is reported once',
  async (status, message) => {
    const { volumes, sizes, reasons } = createManagerThatFailsOnce(status, message);
    for (const name of ['a', 'b']) await volumes.ensure(name, 100);
    expect([sizes, reasons]).toEqual([[undefined, undefined], [message]]);
  },
);
