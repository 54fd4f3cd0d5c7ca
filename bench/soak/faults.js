import { setTimeout as sleep } from 'node:timers/promises';
import { startPrivilegedSidecar } from '../../test/support/engines/docker.js';

const restartGateway =
  (signal) =>
  async ({ gateway }) => {
    await gateway.stop(signal);
    await gateway.start();
  };

const restartEngine =
  (signal) =>
  async ({ engine }) => {
    await engine.stop(signal);
    await engine.start();
  };

/**
 * Returns a fault that acts on the containers of an agent's room. It goes through Docker, because commands inside a
 * room cannot signal or write to roomd.
 */
const onContainers =
  (inject) =>
  async ({ gateway, agent }) => {
    const { containers = [] } = (await agent.call('room_info')) ?? {};
    await Promise.allSettled(
      containers.map(({ id }) => inject(gateway.docker.getContainer(`warroom-${gateway.instance}-${id}`))),
    );
  };

export const GATEWAY_FAULTS = {
  'gateway killed': restartGateway('SIGKILL'),
  'gateway terminated': restartGateway('SIGTERM'),
};

export const OTHER_FAULTS = {
  'roomd killed': onContainers((container) => container.kill()),
  'roomd stopped': onContainers((container) => container.kill({ signal: 'STOP' })),
  'roomd sends garbage': onContainers((container) =>
    startPrivilegedSidecar(container, 'head -c 999 /dev/urandom > /proc/1/fd/1'),
  ),
  'fork bomb': ({ agent }) => agent.call('brief', { script: 'f() { f | f & }; f; sleep 9' }),
  'container removed': onContainers((container) => container.remove({ force: true })),
  'daemon restarted': restartEngine('SIGTERM'),
  'daemon killed': restartEngine('SIGKILL'),
  'daemon frozen': async ({ engine }) => {
    engine.signal('SIGSTOP');
    await sleep(10_000);
    engine.signal('SIGCONT');
  },
};
