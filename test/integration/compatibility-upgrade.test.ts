// Builds each release from git history and uses it. The current gateway then takes over its data and containers.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { CLI } from '../../scripts/setup/shell.js';
import { skipUnlessMet } from '../support/fixtures.js';
import { Gateway } from '../support/gateway/gateway.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { attachStore } from '../support/releases/databases.js';
import { listRecordedReleases } from '../support/releases/fixture.js';
import { buildCommit, hasCommit } from '../support/releases/history.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();

const policy = shellPolicy({
  sandbox: { warm: 1 },
  roles: {
    engineer: { tools: ['*', 'room_info', 'room_close', 'channel_post', 'channel_read'] },
    keeper: { tools: ['*'], spaces: ['user', 'role'] },
  },
});

const CREATE_FILES = `mkdir bin; echo 'echo from a file' > bin/run; chmod 750 bin/run; ln -s bin/run link
  head -c 100000 /dev/urandom > data; echo of the user > /spaces/user/note; echo of the role > /spaces/role/note`;
const DESCRIBE_FILES = `stat -c '%N %a %u' bin bin/run link data; md5sum data; ./link; cat /spaces/*/note`;

/** The release stores the first 128 KiB of this output, and only roomd has the rest. */
const COUNT = 40_000;
const LONG_SCRIPT = `echo run >> runs; seq ${COUNT}; ${untilFile('go')}; cat runs; exit 7`;
const LONG_OUTPUT = `${Array.from({ length: COUNT }, (_, index) => index + 1).join('\n')}\nrun\n`;

const openRooms = (gateway) =>
  Promise.all(['engineer', 'keeper'].map((role) => gateway.room({ name: 'kept', role })));

async function fetchAuditLog(gateway) {
  const token = await gateway.token({ aud: 'warroom-admin', tenants: ['*'] });
  const response = await fetch(`${gateway.url}/admin/audit`, {
    headers: { authorization: `Bearer ${token}` },
  });
  return (await response.json()).records;
}

describe.each(listRecordedReleases().map(({ version, commit }) => [version, commit]))(
  'an upgrade from %s',
  (_, commit) => {
    let checkout, cli;
    afterAll(() => checkout && rmSync(checkout, { recursive: true }));

    async function startRelease(context, dialect) {
      skipUnlessMet(
        context,
        hasCommit(commit),
        `the commit ${commit}, which "git fetch --unshallow" adds to a shallow clone`,
      );
      if (dialect === 'postgres') skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
      cli ??= buildCommit(commit, (checkout = mkdtempSync(join(tmpdir(), 'warroom-test-'))));
      const gateway = new Gateway({ cli, policy, flags: ['--reconcile-interval', '500ms'] });
      context.onTestFinished(() => gateway.dispose());
      await attachStore(gateway, dialect, postgres);
      return gateway.start();
    }

    test.for([
      ['sqlite', 'SIGTERM'],
      ['sqlite', 'SIGKILL'],
      ['postgres', 'SIGTERM'],
    ])(
      'on %s after %s keeps files, spaces, records and a running operation',
      async ([dialect, signal], context) => {
        const gateway = await startRelease(context, dialect);
        let [room, keeper] = await openRooms(gateway);
        await expect.poll(() => gateway.metric('warroom_pool_containers')).toBe(1);
        const operationId = await room.start(LONG_SCRIPT);
        await room.untilOutput(operationId, `${COUNT}\n`);
        await keeper.out(CREATE_FILES);
        const described = await keeper.sh(DESCRIBE_FILES);
        expect(described.stdout).toContain('from a file\nof the role\nof the user\n');
        await room.call('channel_post', { text: 'Before the upgrade.' });
        const { messages } = await room.call('channel_read');
        await expect
          .poll(() => fetchAuditLog(gateway))
          .toContainEqual(expect.objectContaining({ tool: 'channel_read' }));
        const records = await fetchAuditLog(gateway);

        await gateway.stop(signal);
        gateway.cli = CLI;
        [room, keeper] = await openRooms(await gateway.start());

        expect(await keeper.out(DESCRIBE_FILES)).toBe(described.stdout);
        expect(await room.call('operation_status', { operationId: described.operationId })).toMatchObject(
          described,
        );
        expect(await room.call('channel_read')).toMatchObject({ messages });
        expect((await fetchAuditLog(gateway)).slice(0, records.length)).toMatchObject(records);

        expect(await room.call('operation_status', { operationId })).toMatchObject({ status: 'running' });
        await room.write('go');
        expect(await room.wait(operationId)).toMatchObject({
          status: 'failed',
          exitCode: 7,
          stderr: 'started\n',
        });
        expect(String((await room.output(operationId)).bytes)).toBe(LONG_OUTPUT);

        // From here on the current gateway creates the containers, and must mount the volumes that the release created.
        expect(await room.call('room_close')).toMatchObject({ status: 'succeeded' });
        expect(await keeper.out(DESCRIBE_FILES)).toBe(described.stdout);
        expect(await keeper.sh('touch data bin/new /spaces/user/new /spaces/role/new')).toMatchObject({
          exitCode: 0,
        });
      },
    );
  },
);
