import { expect, test } from 'vitest';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { findFreePort } from '../support/servers/free-port.js';
import { PostgresServer, query } from '../support/servers/postgres.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();
const SCRIPT = `echo once >> runs; echo before; ${untilFile('go')}; seq 50000 >&2; echo after; exit 7`;

/** Starts two replicas, and runs `SCRIPT` in a room that the first one owns. `other` is a client of the second. */
async function startOperationOnReplicas(context, { flags = [], database = postgres } = {}) {
  const options = {
    policy: shellPolicy({ sandbox: { warm: 1 } }),
    flags: ['--reconcile-interval', '500ms', ...flags],
  };
  const cluster = await startTestReplicas(context, database, 2, options);
  const [own, other] = await Promise.all(cluster.replicas.map((replica) => replica.room({ name: 'shared' })));
  return { ...cluster, own, other, operationId: await own.start(SCRIPT) };
}

async function finishAndVerifyOperation(room, operationId, database) {
  await room.write('go');
  expect(await room.wait(operationId)).toMatchObject({
    status: 'failed',
    exitCode: 7,
    stdout: 'before\nafter\n',
    stderrBytes: 288_902,
  });
  expect(await room.read('runs')).toBe('once\n');
  await expect
    .poll(() => room.gateway.audit('--database', database, '--tool', 'start'))
    .toMatchObject([{ exitCode: 7 }]);
}

test('when a replica is killed, another takes over its operation and removes its warm containers', async (context) => {
  const { replicas, other, operationId, database } = await startOperationOnReplicas(context, {
    flags: ['--lease', '5s'],
  });
  await expect.poll(() => replicas[0].containers()).toHaveLength(3);
  await replicas[0].stop('SIGKILL');
  await finishAndVerifyOperation(other, operationId, database);
  await expect.poll(() => replicas[1].containers()).toHaveLength(2);
  await expect.poll(() => replicas[1].volumes()).toHaveLength(2);
});

test('a call waits for the takeover of a killed replica’s room, even if a new replica has the same address', async (context) => {
  const options = { policy: shellPolicy(), flags: ['--lease', '5s'] };
  const { replicas, add } = await startTestReplicas(context, postgres, 1, options);
  const port = ['--peer-port', String(await findFreePort())];
  const owner = await add(port);
  const [own, other] = await Promise.all(
    [owner, replicas[0]].map((replica) => replica.room({ name: 'shared' })),
  );
  await own.write('file', 'text');
  await other.out('true');
  await owner.stop('SIGKILL');
  const call = other.out('sleep 2; cat file');
  await add(port);
  expect(await call).toBe('text');
});

test('a command keeps running when the replica that forwarded it is killed', async (context) => {
  const { replicas, own, other } = await startOperationOnReplicas(context);
  const call = other.sh(`touch running; ${untilFile('go')}; echo whole > out`).catch(() => 'broken');
  await own.out(untilFile('running'));
  await replicas[1].stop('SIGKILL');
  expect(await call).toBe('broken');
  await own.write('go');
  await expect.poll(() => own.read('out')).toBe('whole\n');
});

test('a rolling upgrade loses no operation, and fails no call', async (context) => {
  // The lease lasts an hour, so the test can finish only if a stopping replica hands over its rooms.
  const { replicas, add, other, operationId, database } = await startOperationOnReplicas(context, {
    flags: ['--lease', '1h', '--drain', '1s'],
  });
  const waiting = other.wait(operationId);
  const next = await (await add()).room({ name: 'shared' });
  let calls = 0;
  let upgraded = false;
  const busy = (async () => {
    for (; !upgraded; calls++) {
      const result = await next.sh('echo >> calls');
      expect((result.status === 'running' ? await next.wait(result.operationId) : result).status).toBe(
        'succeeded',
      );
    }
  })();

  expect(await replicas[0].stop()).toBe(0);
  expect(await waiting).toMatchObject({ status: 'running', operationId });
  const forwardedWait = other.wait(operationId);
  await add();
  expect(await replicas[1].stop()).toBe(0);
  expect(await forwardedWait).toMatchObject({ status: 'running' });
  upgraded = true;
  await busy;

  expect(await next.out('wc -l < calls')).toBe(`${calls}\n`);
  await finishAndVerifyOperation(next, operationId, database);
});

test('a replica that was frozen past its lease leaves the room to its successor, and then serves calls again', async (context) => {
  const { replicas, own, other, operationId, database } = await startOperationOnReplicas(context, {
    flags: ['--lease', '5s'],
  });
  replicas[0].process.kill('SIGSTOP');
  await other.out('echo same > /tmp/container');
  replicas[0].process.kill('SIGCONT');
  await expect.poll(() => own.sh('cat /tmp/container')).toMatchObject({ stdout: 'same\n' });
  expect(replicas[0].logs).toContain('the lease could not be renewed');
  await finishAndVerifyOperation(own, operationId, database);
});

test('a room is created even if the store has its row from an earlier attempt whose response was lost', async (context) => {
  const { replicas, database } = await startTestReplicas(context, postgres, 1, { policy: shellPolicy() });
  const room = await replicas[0].room();
  await room.call('room_info');
  await query(database, "insert into rooms values ('acme', $1, 'unused', 0, $2)", [room.name, Date.now()]);
  expect(await room.out('echo made')).toBe('made\n');
});

test('while the database is down, replicas are unready and refuse commands, and they recover automatically', async (context) => {
  const own = new PostgresServer();
  context.onTestFinished(() => own.dispose());
  const { replicas, other, operationId, database } = await startOperationOnReplicas(context, {
    flags: ['--lease', '5s'],
    database: own,
  });
  const fetchStoreReadiness = () =>
    Promise.all(replicas.map(async ({ url }) => (await (await fetch(`${url}/readyz`)).json()).checks.store));

  await own.stop();
  expect(await fetchStoreReadiness()).toEqual([false, false]);
  expect(await other.sh('echo twice >> runs')).toMatchObject({
    status: 'refused',
    code: 'store_unavailable',
  });
  for (const replica of replicas)
    await expect.poll(() => replica.logs).toContain('the lease could not be renewed');
  expect(await other.sh('echo twice >> runs')).toMatchObject({
    status: 'refused',
    code: 'store_unavailable',
  });

  await own.start();
  await expect.poll(fetchStoreReadiness).toEqual([true, true]);
  await finishAndVerifyOperation(other, operationId, database);
});
