/** How a container is started on Docker, where its versions differ. */
import { expect, test } from 'vitest';
import { connectDocker } from '../support/docker.js';
import { engineBench } from '../support/engine-bench.js';
import { ENGINES } from '../support/engines.js';

const docker = connectDocker();

test('a workspace is handed over before the start, after which some engines refuse the archive', async (context) => {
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
