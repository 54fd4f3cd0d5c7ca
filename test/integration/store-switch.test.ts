import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { startMockApiServer } from '../support/kubernetes/mock-api-server.js';
import { skipUnlessMet, createTempDirectory } from '../support/fixtures.js';
import { Gateway, runWarroom } from '../support/gateway/gateway.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';

const postgresServer = useSharedPostgres();
beforeEach((context) => skipUnlessMet(context, ...POSTGRES_REQUIREMENT));

const policy = shellPolicy({ tools: { vault: { ...SHELL, env: { V: '${vault:api/token}' } } } });

/** Returns helpers that run successive gateways on one data directory. `visit` starts a gateway and then stops it. */
async function createInstallation(context) {
  const [data, database, gateways] = [createTempDirectory(), await postgresServer.database(), []];
  context.onTestFinished(async () => {
    await Promise.all(gateways.map((gateway) => gateway.stop('SIGKILL')));
    for (const gateway of gateways) await gateway.dispose();
  });
  const start = (...flags) => {
    gateways.push(new Gateway({ policy, data, flags }));
    return gateways.at(-1).start();
  };
  const visit = async (...flags) => {
    const gateway = await start(...flags);
    await gateway.stop();
    return gateway;
  };
  const run = (...args) => runWarroom([...args, '--data', data]);
  const setSecret = (...flags) =>
    run('secret', 'set', 'api/token', 'from-the-vault', '--tenant', 'acme', ...flags);
  return { data, start, visit, run, setSecret, postgres: ['--database', database] };
}

test('after store move, two replicas take over all data, containers and operations, until store revert', async (context) => {
  const { start, run, setSecret, postgres } = await createInstallation(context);
  await setSecret();
  const single = await start();
  const [busy, idle, stopped] = await Promise.all(
    ['busy', 'idle', 'stopped'].map((name) => single.room({ name })),
  );
  const finished = await stopped.sh('echo kept > file; seq 200000');
  const output = await stopped.output(finished.operationId);
  await (await stopped.container()).remove({ force: true });
  await idle.out('echo same-container > /tmp/mark');
  const running = await busy.start(`echo once >> runs; echo before; ${untilFile('go')}; echo after; exit 7`);
  expect((await run('store', 'move', ...postgres)).stderr).toContain('a gateway is using the file');
  await single.stop();
  const audit = await single.audit();

  await expect(start(...postgres)).rejects.toThrow(/Every room would be empty[^]*warroom store move/);
  expect(await run('store', 'move', ...postgres)).toMatchObject({ code: 0 });
  const replicas = await Promise.all([start(...postgres), start(...postgres)]);
  expect(await single.audit(...postgres)).toEqual(audit);
  for (const replica of replicas) {
    expect(replica.instance).toBe(single.instance);
    expect(await (await replica.room({ name: 'idle' })).out('cat /tmp/mark')).toBe('same-container\n');
    const room = await replica.room({ name: 'stopped' });
    expect(await room.read('file')).toBe('kept\n');
    expect((await room.output(finished.operationId)).bytes.equals(output.bytes)).toBe(true);
    expect(atob((await room.call('vault', { script: 'printf %s "$V" | base64' })).stdout)).toBe(
      'from-the-vault',
    );
  }
  const room = await replicas[1].room({ name: 'busy' });
  await room.write('go');
  expect(await room.wait(running)).toMatchObject({ exitCode: 7, stdout: 'before\nafter\n' });
  expect(await room.read('runs')).toBe('once\n');

  await Promise.all(replicas.map((replica) => replica.stop()));
  await expect(start()).rejects.toThrow('it was moved to postgres://');
  await expect(start('--database', await postgresServer.database())).rejects.toThrow(
    'was moved to postgres://',
  );
  await run('store', 'revert', ...postgres);
  await expect(start(...postgres)).rejects.toThrow('was reverted to SQLite');
  expect(await (await (await start()).room({ name: 'stopped' })).read('file')).toBe('kept\n');
});

test('switching stores is refused on every start, until --start-empty is given once', async (context) => {
  const { start, visit, run, setSecret, postgres } = await createInstallation(context);
  await setSecret();
  await run('secret', 'ls', ...postgres);
  for (let attempt = 0; attempt < 2; attempt++)
    await expect(start(...postgres)).rejects.toThrow('--start-empty');
  await visit(...postgres, '--start-empty');
  expect((await visit(...postgres)).logs).toContain('holds data that is not served');
  expect((await run('secret', 'ls')).stdout).toContain('api/token');
});

test('switching stores is refused even if another gateway has already started on the empty database', async (context) => {
  const { start, visit, setSecret, postgres } = await createInstallation(context);
  await (await createInstallation(context)).visit(...postgres);
  await setSecret();
  await visit();
  await expect(start(...postgres)).rejects.toThrow('warroom store move');
});

test('an installation on PostgreSQL starts beside a leftover SQLite file, even an unreadable one', async (context) => {
  const { data, visit, setSecret, postgres } = await createInstallation(context);
  await (await createInstallation(context)).visit(...postgres);
  await setSecret();
  expect((await visit(...postgres)).logs).toContain('holds data that is not served');
  writeFileSync(join(data, 'warroom.db'), 'no database'.repeat(100));
  expect((await visit(...postgres)).logs).toContain('cannot be read');
});

test('an unused SQLite store can switch to PostgreSQL, after which switching back is refused and switching again is logged', async (context) => {
  const { data, start, visit, postgres } = await createInstallation(context);
  await visit();
  const { instance } = await visit(...postgres);
  const { host, pathname, password } = new URL(postgres[1]);
  const explanation = `served another store, at postgres://${host}${pathname}.`;
  await expect(start()).rejects.toThrow(explanation);
  expect(readFileSync(join(data, 'last-store.json'), 'utf8')).not.toContain(password);
  expect((await visit(...postgres)).instance).toBe(instance);
  expect((await visit('--database', await postgresServer.database())).logs).toContain(explanation);
});

test('a SQLite file outside the data directory blocks a switch until it is deleted', async (context) => {
  const { start, visit, setSecret, postgres } = await createInstallation(context);
  const file = join(createTempDirectory(), 'own.db');
  await setSecret('--database', `sqlite:${file}`);
  await visit('--database', `sqlite:${file}`);
  await expect(start(...postgres)).rejects.toThrow(`store move --file ${file}`);
  rmSync(file);
  expect((await visit(...postgres)).logs).not.toContain(file);
});

test('on Kubernetes, another store’s workspaces prevent a start on a new store, even without a data directory', async (context) => {
  const { postgres } = await createInstallation(context);
  const volumeClaim = { metadata: { name: 'claim', labels: { 'warroom.instance': 'earlier' } } };
  const KUBECONFIG = await startMockApiServer(context, ({ query, send, watch }) => {
    const items = query.labelSelector?.includes('!=') ? [volumeClaim] : [];
    return query.watch ? watch() : send(200, { metadata: { resourceVersion: '1' }, items });
  });
  const engine = ['--engine', 'kubernetes', '--rooms-namespace', 'rooms', '--runtime-image', 'warroom'];
  const visit = async (...more) => {
    const gateway = new Gateway({ policy, env: { KUBECONFIG }, flags: [...engine, ...postgres, ...more] });
    await gateway.start().finally(() => gateway.dispose());
    return gateway.logs;
  };
  await expect(visit()).rejects.toThrow(/warroom.instance=earlier.*database.moveFromSqlite=true/);
  await visit('--start-empty');
  expect(await visit()).toContain('holds workspaces of another store');
});
