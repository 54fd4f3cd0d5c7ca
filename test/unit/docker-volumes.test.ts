/** How Docker's answers decide whether volumes get a hard limit. A real engine cannot be made to give each of them. */
import { expect, test } from 'vitest';
import { VolumeManager } from '../../src/engines/docker/volumes/volume-manager.ts';
import { EngineApiError } from '../../src/engines/engine.ts';

function volumesFailingOnce(status, message) {
  const [sizes, reasons, failures] = [[], [], [new EngineApiError(status, message)]];
  const createVolume = async ({ DriverOpts }) => {
    if (failures.length > 0) throw failures.pop();
    return sizes.push(DriverOpts?.size);
  };
  const volumes = new VolumeManager({ request: (request) => request({ createVolume }) }, 'i', (why) =>
    reasons.push(why),
  );
  return { volumes, sizes, reasons };
}

test('a passing failure makes no volume, and the next one has its hard limit', async () => {
  const { volumes, sizes, reasons } = volumesFailingOnce(500, 'error setting quota: input/output error');
  await expect(volumes.ensure('a', 100)).rejects.toThrow('input/output error');
  await volumes.ensure('a', 100);
  expect([sizes, reasons]).toEqual([['200'], []]);
});

test.each([
  [400, 'quota size requested but no quota support'],
  [500, 'create a: quota size requested but no quota support'],
  [500, 'create a: invalid option: "size"'],
])(
  'an engine that answers %d, "%s", gets volumes without a limit, which is reported once',
  async (status, message) => {
    const { volumes, sizes, reasons } = volumesFailingOnce(status, message);
    for (const name of ['a', 'b']) await volumes.ensure(name, 100);
    expect([sizes, reasons]).toEqual([[undefined, undefined], [message]]);
  },
);
