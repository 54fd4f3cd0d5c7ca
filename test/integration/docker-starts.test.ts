/** Tests the parts of starting a container that differ between Docker versions. */
import { expect, test } from 'vitest';
import { busyboxRoot, connectDocker, importImage } from '../support/docker.js';
import { engineBench } from '../support/engine-bench.js';
import { ENGINES, newId } from '../support/engines.js';

const docker = connectDocker();

test('the archive that sets the workspace’s owner is uploaded before the start, because some engines refuse it afterwards', async (context) => {
  const { instance, start } = await engineBench(context, ENGINES.Docker);
  const filters = { label: [`warroom.instance=${instance}`], event: ['extract-to-dir', 'start'] };
  let heard = '';
  const events = (await docker.getEvents({ since: 1, filters })).on('data', (part) => (heard += part));
  context.onTestFinished(() => void events.destroy());
  await start();
  const actions = () => heard.match(/(?<="Action":")[^"]+/g);
  await expect.poll(actions).toHaveLength(2);
  expect(actions()).toEqual(['extract-to-dir', 'start']);
});

test('when a cached image has been deleted, the container starts from the new image with the same name', async (context) => {
  const image = `warroom-test-image:${newId()}`;
  const make = async (edition) =>
    importImage(docker, image, await busyboxRoot({ extra: [{ name: 'edition', content: edition + image }] }));
  context.onTestFinished(() => docker.getImage(image).remove({ force: true }));
  const { engine, start } = await engineBench(context, ENGINES.Docker);
  await make('first');
  await docker.getImage(await engine.prepareImage({ image }, () => {})).remove();
  await make('second');
  expect((await (await start({ image })).session.sh('cat /edition')).stdout).toBe(`second${image}`);
});
