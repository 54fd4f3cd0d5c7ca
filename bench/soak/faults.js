import { setTimeout as sleep } from 'node:timers/promises';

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

const inRoom =
  (script) =>
  ({ agent }) =>
    agent.call('start', { script });

export const GATEWAY_FAULTS = {
  'gateway killed': restartGateway('SIGKILL'),
  'gateway terminated': restartGateway('SIGTERM'),
};

export const OTHER_FAULTS = {
  'roomd killed': inRoom('kill -9 $PPID'),
  'roomd stopped': inRoom('kill -STOP $PPID'),
  'roomd sends garbage': inRoom('head -c 999 /dev/urandom > /proc/$PPID/fd/1'),
  'fork bomb': ({ agent }) => agent.call('brief', { script: 'f() { f | f & }; f; sleep 9' }),
  'container removed': async ({ gateway, agent }) => {
    const { containers = [] } = (await agent.call('room_info')) ?? {};
    const remove = ({ id }) =>
      gateway.docker.getContainer(`warroom-${gateway.instance}-${id}`).remove({ force: true });
    await Promise.allSettled(containers.map(remove));
  },
  'daemon restarted': restartEngine('SIGTERM'),
  'daemon killed': restartEngine('SIGKILL'),
  'daemon frozen': async ({ engine }) => {
    engine.signal('SIGSTOP');
    await sleep(10_000);
    engine.signal('SIGCONT');
  },
};
