/** Tests the parts of starting a container that differ between Docker versions. */
import { expect, test } from 'vitest';
import { createBusyboxRootfs, connectDocker, importImage } from '../support/engines/docker.js';
import { createEngineHarness } from '../support/engines/engine-harness.js';
import { ENGINES, randomId } from '../support/engines/engines.js';

const docker = connectDocker();

test('the archive that sets the workspace’s owner is uploaded before the start, because some engines refuse it afterwards', async (context) => {
  const { instance, start } = await createEngineHarness(context, ENGINES.Docker);
  const filters = { label: [`warroom.instance=${instance}`], event: ['extract-to-dir', 'start'] };
  let eventLog = '';
  const events = (await docker.getEvents({ since: 1, filters })).on('data', (chunk) => (eventLog += chunk));
  context.onTestFinished(() => void events.destroy());
  await start();
  const readActions = () => eventLog.match(/(?<="Action":")[^"]+/g);
  await expect.poll(readActions).toHaveLength(2);
  expect(readActions()).toEqual(['extract-to-dir', 'start']);
});

test('when a cached image has been deleted, the container starts from the new image with the same name', async (context) => {
  const image = `warroom-test-image:${randomId()}`;
  const importEdition = async (edition) =>
    importImage(
      docker,
      image,
      await createBusyboxRootfs({ extra: [{ name: 'edition', content: edition + image }] }),
    );
  context.onTestFinished(() => docker.getImage(image).remove({ force: true }));
  const { engine, start } = await createEngineHarness(context, ENGINES.Docker);
  await importEdition('first');
  await docker.getImage(await engine.prepareImage({ image }, () => {})).remove();
  await importEdition('second');
  expect((await (await start({ image })).session.sh('cat /edition')).stdout).toBe(`second${image}`);
});
