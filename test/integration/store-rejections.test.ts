/** Tests a store that rejects some or all rows. Triggers simulate whatever could cause that in production. */
import { join } from 'node:path';
import Database from 'libsql';
import { describe, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { query } from '../support/servers/postgres.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();
const policy = shellPolicy({ roles: { engineer: { tools: ['*', 'room_*', 'channel_*'] } } });

const STORES = {
  async SQLite(context) {
    const gateway = await startTestGateway({ policy }, context);
    const execute = (text) => {
      const database = new Database(join(gateway.data, 'warroom.db'));
      database.exec(`pragma busy_timeout = 60000; ${text}`);
      database.close();
    };
    const reject = (event, condition) =>
      execute(
        `create trigger rejecting before ${event} when ${condition} begin select raise(abort, 'no'); end`,
      );
    return { gateway, execute, reject, accept: () => execute('drop trigger rejecting'), flags: [] };
  },
  async PostgreSQL(context) {
    const { replicas, database } = await startTestReplicas(context, postgres, 1, { policy });
    const execute = (text) => query(database, text);
    await execute("create function refuse() returns trigger language plpgsql as $$ begin raise 'no'; end $$");
    const reject = (event, condition) =>
      execute(
        `create trigger rejecting before ${event} for each row when (${condition}) execute function refuse()`,
      );
    return {
      gateway: replicas[0],
      execute,
      reject,
      accept: () => execute('drop function refuse cascade'),
      flags: ['--database', database],
    };
  },
};

describe.concurrent.each(Object.keys(STORES))('on %s', (name) => {
  const fetchReadiness = async ({ url }) => (await fetch(`${url}/readyz`)).status;

  test.for([
    [
      'its details',
      'insert on audit',
      "new.detail like '%poison%'",
      { tenant: 'acme', tool: 'sh', code: 'record_rejected' },
    ],
    ['its tenant', 'insert on audit', "new.tenant = 'acme'", { status: 'lost', code: 'record_rejected' }],
    [
      'its output',
      'update on operations',
      "new.excerpt like '%poison%'",
      { arguments: { script: 'echo poison' } },
    ],
  ])(
    'a record that is rejected because of %s is replaced, and does not block other records',
    async ([, event, condition, stored], context) => {
      const { expect } = context;
      const { gateway, reject, flags } = await STORES[name](context);
      const [room, other] = [await gateway.room(), await gateway.room({ tenant: 'globex' })];
      await reject(event, condition);
      const { operationId } = await room.sh('echo poison');
      await other.call('room_info');

      await expect
        .poll(() => gateway.audit(...flags))
        .toMatchObject([stored, { tenant: 'globex', tool: 'room_info' }]);
      expect([await fetchReadiness(gateway), await gateway.metric('warroom_audit_dropped_total')]).toEqual([
        200, 1,
      ]);
      expect(gateway.logs).toMatch(
        new RegExp(`"tenant":"acme".*${operationId}.*the store rejected an audit record`),
      );
      expect((await room.call('operation_status', { operationId })).status).toBe('succeeded');
    },
  );

  test('a store that rejects every record makes the gateway unready, and no record is lost', async (context) => {
    const { expect } = context;
    const { gateway, reject, accept, flags } = await STORES[name](context);
    await reject('insert on audit', '1 = 1');
    await (await gateway.room()).call('room_info');
    await expect.poll(() => gateway.logs).toContain('cannot write audit records');
    expect(await fetchReadiness(gateway)).toBe(503);
    await accept();
    await expect.poll(() => fetchReadiness(gateway)).toBe(200);
    expect(await gateway.audit(...flags)).toMatchObject([{ tool: 'room_info', status: 'succeeded' }]);
  });

  test.for([
    ['operations', 'sh', { script: 'true' }],
    ['messages', 'channel_post', { text: 'a' }],
  ])(
    'the gateway is unready while calls are refused because the table %s fails',
    async ([table, ...call], context) => {
      const { expect } = context;
      const { gateway, execute } = await STORES[name](context);
      const room = await gateway.room();
      await room.out('true');
      await execute(`alter table ${table} rename to away`);
      expect([(await room.call(...call)).code, await fetchReadiness(gateway)]).toEqual([
        'store_unavailable',
        503,
      ]);
      await execute(`alter table away rename to ${table}`);
      await expect.poll(() => fetchReadiness(gateway)).toBe(200);
      expect((await room.call(...call)).status).toBe('succeeded');
    },
  );
});
