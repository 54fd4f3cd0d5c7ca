import { gunzipSync } from 'node:zlib';
import { beforeEach, expect, test } from 'vitest';
import { connect, RoomClient } from '../support/clients/room-client.js';
import { LOCAL_LINUX_REQUIREMENT, skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { startGitServer } from '../support/servers/upstreams.js';

const PASSWORD = 'password-of-the-bot';

beforeEach((context) => skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT));

async function setUp({ password = PASSWORD, repository, ...rest } = {}) {
  const server = await startGitServer({ password: PASSWORD });
  const role = { tools: ['*', 'room_*'], repositories: ['project'] };
  const policy = shellPolicy({
    include: ['warroom:git-remote'],
    sandbox: { image: undefined },
    repositories: {
      project: { url: server.repository, username: 'bot', password: '{env:PASSWORD}', ...repository },
    },
    roles: { engineer: role, reader: { ...role, workspace: 'read-only' } },
    ...rest,
  });
  return { server, gateway: await startTestGateway({ policy, env: { PASSWORD: password } }) };
}

test('a new workspace contains the clone, and an agent can commit, push and fetch without seeing the password', async () => {
  const { server, gateway } = await setUp();
  const token = await gateway.token({ name: 'Build "Agent" $(x)', email: 'agent@example.com' });
  const room = new RoomClient(gateway, {
    name: 'work',
    token,
    ...(await connect(`${gateway.url}/rooms/work/mcp`, token)),
  });
  expect(await room.read('README.md')).toBe('A project.\n');

  await room.out(
    'git switch -qc feature && head -c 3000000 /dev/urandom > large && git add . && git commit -qm Add',
  );
  expect(await room.call('git_push')).toMatchObject({ status: 'succeeded' });
  expect(server.git('log', '-1', '--format=%an <%ae>, %cn: %s', 'feature')).toBe(
    'Build "Agent" $(x) <agent@example.com>, Build "Agent" $(x): Add\n',
  );

  server.git('branch', 'theirs', 'main');
  expect(await room.call('git_fetch')).toMatchObject({ status: 'succeeded' });
  expect(await room.out('git branch -r')).toContain('origin/theirs');

  const dump = await room.out(
    '{ env; git config --list; cat /proc/*/environ /proc/*/cmdline; GIT_CURL_VERBOSE=1 git fetch; } 2>&1 | gzip | base64',
  );
  const text = gunzipSync(Buffer.from(dump, 'base64')).toString();
  expect(text).toContain('/routes/project');
  for (const form of [PASSWORD, Buffer.from(`bot:${PASSWORD}`).toString('base64')])
    expect(text).not.toContain(form);
  expect((await gateway.audit()).filter(({ tool }) => tool === '(clone)')).toHaveLength(1);
  await room.client.close();
});

test('a read-only role also gets the clone, but cannot push, even from a copy', async () => {
  const { server, gateway } = await setUp({ repository: { path: 'code/project' } });
  const reader = await gateway.room({ role: 'reader' });
  expect(await reader.out('cat code/project/README.md')).toBe('A project.\n');
  const pushed = await reader.sh('cp -r code/project /tmp/copy && git -C /tmp/copy push origin HEAD:sly');
  expect(pushed).toMatchObject({
    status: 'failed',
    hints: [expect.stringContaining('from a read-only workspace')],
  });
  expect(server.git('branch')).toBe('* main\n');
});

const withoutRepositories = { tools: ['*'] };
const CLONED_IN_EVERY_ROOM = {
  rooms: { repositories: ['project'] },
  roles: { engineer: withoutRepositories, reader: withoutRepositories },
};

test('concurrent first calls in a room share one clone', async () => {
  const { gateway } = await setUp(CLONED_IN_EVERY_ROOM);
  const room = await gateway.room();
  const logs = await Promise.all([1, 2, 3].map(() => room.out('git status --short; git log --format=%s')));
  expect(logs).toEqual(['Begin\n', 'Begin\n', 'Begin\n']);
});

test('a repository with "push: false" refuses pushes', async () => {
  const { gateway } = await setUp({ ...CLONED_IN_EVERY_ROOM, repository: { push: false } });
  const room = await gateway.room();
  expect((await room.sh('git push origin HEAD:new')).hints).toEqual([
    expect.stringContaining('cannot be pushed to by this policy'),
  ]);
});

test('with a wrong password, the call is refused with a message that names the repository', async () => {
  const { gateway } = await setUp({ password: 'not-the-password' });
  const result = await (await gateway.room()).sh('true');
  expect(result).toMatchObject({ status: 'refused', code: 'clone_failed' });
  expect(result.message).toMatch(/The repository project cannot be cloned.*refused the credentials/s);
});
