import { describe, test } from 'vitest';
import { skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { DOCKERD_REQUIREMENT, DedicatedDaemon } from '../support/engines/dedicated-daemon.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

async function startRoomOnDedicatedDaemon(context, settings) {
  skipUnlessMet(context, ...DOCKERD_REQUIREMENT);
  const engine = new DedicatedDaemon(settings);
  context.onTestFinished(() => engine.dispose());
  await engine.start();
  const gateway = await startTestGateway(
    { policy: shellPolicy(), env: { DOCKER_HOST: engine.url } },
    context,
  );
  // Cleanup callbacks run in reverse order, so this revives the engine before the gateway's containers are removed.
  context.onTestFinished(() => engine.revive());

  const room = await gateway.room();
  const id = await room.start(`echo ran >> runs; echo noted; ${untilFile('go')}; echo finished`);
  await room.untilOutput(id, 'noted');
  const fetchReadiness = async () => (await fetch(`${gateway.url}/readyz`)).status;
  return { engine, gateway, room, id, fetchReadiness };
}

describe.concurrent('when the Docker daemon', { timeout: 300_000 }, () => {
  test.for([
    ['restarts', 'SIGTERM', {}, 'lost'],
    ['is killed and started again', 'SIGKILL', {}, 'lost'],
    ['restarts with live-restore', 'SIGTERM', { 'live-restore': true }, 'succeeded'],
  ])(
    '%s, calls are refused during the outage and work again afterwards',
    async ([, signal, settings, finalStatus], context) => {
      const { expect } = context;
      const { engine, gateway, room, id, fetchReadiness } = await startRoomOnDedicatedDaemon(
        context,
        settings,
      );
      await engine.stop(signal);
      await expect.poll(fetchReadiness).toBe(503);
      for (const caller of [room, await gateway.room()]) {
        expect(await caller.sh('touch refused')).toMatchObject({
          status: 'refused',
          code: 'engine_unavailable',
        });
      }

      await engine.start();
      await expect.poll(fetchReadiness).toBe(200);
      await room.write('go');
      expect((await room.wait(id)).status).toBe(finalStatus);
      expect(await room.out('ls; cat runs')).toBe('go\nruns\nran\n');
      await expect.poll(() => gateway.containers()).toHaveLength(1);
    },
  );

  test('hangs, calls fail, and a running operation survives', async (context) => {
    const { expect } = context;
    const { engine, gateway, room, id, fetchReadiness } = await startRoomOnDedicatedDaemon(context);
    const newRoom = await gateway.room();
    engine.signal('SIGSTOP');
    await expect.poll(() => engine.isFrozen()).toBe(true);

    // These calls are sent before the gateway can detect the hang.
    const results = await Promise.all([room.sh('true'), room.call('workspace_list'), newRoom.sh('true')]);
    expect(results.map(({ code }) => code)).toEqual(results.map(() => 'engine_unavailable'));
    await expect.poll(fetchReadiness).toBe(503);

    engine.signal('SIGCONT');
    await expect.poll(fetchReadiness).toBe(200);
    await room.write('go');
    expect(await room.wait(id)).toMatchObject({ status: 'succeeded', stdout: 'noted\nfinished\n' });
    expect(await newRoom.out('echo fine')).toBe('fine\n');
  });
});
