import { TasksClientExtension } from '@modelcontextprotocol/client/ext/tasks';
import { describe, expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { readMessages, openRawRequest, rpc, sendRawRequest } from '../support/clients/raw-http.js';

const gateway = useSharedGateway({
  policy: shellPolicy({
    tools: {
      patient: { ...SHELL, wait: '300ms' },
      watched: {
        ...SHELL,
        wait: 0,
        alerts: [{ pattern: '^ERROR', level: 'error' }, { pattern: '(?i)warn' }],
      },
    },
    roles: { starter: { tools: ['start'] }, other: { tools: ['sh'] } },
  }),
});

describe.each(['legacy', 'modern'])('for a %s client', (era) => {
  test('output streams while the command runs, in far fewer notifications than writes', async () => {
    const room = await gateway.room({ era });
    await room.out('true');
    const updates = [];
    const script = `i=0; while [ $i -lt 5000 ]; do echo $i; i=$((i+1)); done; ${untilFile('go')}`;
    const call = room.sh(script, { onprogress: (update) => updates.push(update) });
    const streamed = () => updates.map(({ message }) => message ?? '').join('');
    await expect.poll(streamed).toContain('4999\n');
    await room.write('go');

    expect(streamed()).toBe((await call).stdout);
    expect(updates.length).toBeLessThan(1000);
    expect(updates.map(({ progress }) => progress)).toEqual(updates.map((_, index) => index + 1));
  });

  test('a call that outlasts its wait time returns an operation id, which the client can wait on', async () => {
    const room = await gateway.room({ era });
    await room.client.listTools();
    const response = await room.callTool({
      name: 'patient',
      arguments: { script: `echo early; ${untilFile('go')}; echo late; exit 3` },
    });
    const { operationId, status, exitCode } = response.structuredContent;
    expect([response.isError, status, exitCode]).toEqual([false, 'running', null]);
    expect(response.content[0].text).toContain(operationId);
    expect(await room.untilOutput(operationId, 'early')).toMatchObject({
      status: 'running',
      stdout: 'early\n',
    });
    expect((await room.call('room_info')).state).toBe('busy');

    await room.write('go');
    const result = await room.wait(operationId);
    expect(result).toMatchObject({ operationId, status: 'failed', exitCode: 3, stdout: 'early\nlate\n' });
    await expect
      .poll(() => gateway.audit('--room', room.name, '--tool', 'patient'))
      .toMatchObject([{ operationId, exitCode: 3 }]);
    expect(await room.call('operation_status', { operationId })).toEqual(result);
  });

  test('cancelling operation_wait leaves the operation running', async () => {
    const room = await gateway.room({ era });
    const id = await room.start(`while [ ! -e go ]; do echo tick; sleep 0.1; done`);
    const abort = new AbortController();
    await expect(room.wait(id, { signal: abort.signal, onprogress: () => abort.abort() })).rejects.toThrow();
    await expect
      .poll(() => gateway.audit('--room', room.name, '--status', 'cancelled'))
      .toMatchObject([{ tool: 'operation_wait' }]);
    await room.write('go');
    expect((await room.wait(id)).status).toBe('succeeded');
  });
});

test('a tool with "wait: 0" returns "running", even if the command is fast', async () => {
  const room = await gateway.room();
  await room.out('true');
  const { status, operationId } = await room.call('start', { script: 'echo quick' });
  expect(status).toBe('running');
  expect(await room.wait(operationId)).toMatchObject({ status: 'succeeded', stdout: 'quick\n' });
});

test('many operations run at once, and are listed, waited for and cancelled together', async () => {
  const room = await gateway.room();
  const ids = await Promise.all(
    Array.from({ length: 12 }, (_, index) => room.start(`${untilFile(`go${index % 3}`)}; echo ${index}`)),
  );
  const getStatuses = ({ operations }) => operations.map(({ status }) => status);
  expect(getStatuses(await room.call('operation_status'))).toEqual(ids.map(() => 'running'));

  await room.write('go0');
  expect(
    getStatuses(
      await room.call('operation_wait', { operationId: ids.slice(0, 2), until: 'any', timeoutSeconds: 170 }),
    ),
  ).toEqual(['succeeded', 'running']);
  await room.write('go1');
  const released = ids.filter((_, index) => index % 3 < 2);
  expect((await room.wait(released)).operations.map(({ stdout }) => Number(stdout))).toEqual([
    0, 1, 3, 4, 6, 7, 9, 10,
  ]);

  expect((await room.call('operation_cancel')).operations).toHaveLength(4);
  expect(getStatuses(await room.wait(ids)).sort()).toEqual([
    ...Array(4).fill('cancelled'),
    ...Array(8).fill('succeeded'),
  ]);
  expect((await room.call('operation_cancel', { operationId: ids[0] })).status).toBe('succeeded');
});

test('a running or finished operation is visible only in its own room, to roles that have its tool', async () => {
  const room = await gateway.room();
  const operationId = await room.start(untilFile('go'));
  const outsiders = await Promise.all(
    [{}, { name: room.name, tenant: 'globex' }, { name: room.name, role: 'other' }].map((who) =>
      gateway.room(who),
    ),
  );
  const expectHidden = async () => {
    for (const outsider of outsiders) {
      for (const verb of ['status', 'wait', 'cancel', 'output']) {
        expect(await outsider.call(`operation_${verb}`, { operationId })).toMatchObject({
          status: 'refused',
          code: 'not_found',
        });
      }
      expect((await outsider.call('operation_status')).operations).toEqual([]);
      expect((await outsider.call('operation_cancel')).operations).toEqual([]);
    }
  };
  await expectHidden();
  await room.write('go');
  expect((await (await gateway.room({ name: room.name, role: 'starter' })).wait(operationId)).status).toBe(
    'succeeded',
  );
  await expect.poll(() => gateway.audit('--room', room.name, '--tool', 'start')).toHaveLength(1);
  await expectHidden();
});

test('alerts are reported as their lines appear, and in the status', async () => {
  const room = await gateway.room();
  const script = String.raw`while [ ! -e go ]; do echo fine; sleep 0.1; done; printf '\033[31mERR'; sleep 0.2; printf 'OR: broke\n'; ${untilFile('end')}; printf 'a Warning' >&2`;
  const operationId = await room.start(script, 'watched');
  const messages = [];
  const waiting = room.wait(operationId, { onprogress: ({ message }) => messages.push(message) });
  await expect.poll(() => messages.join('')).toContain('fine');
  await room.write('go');
  await expect.poll(() => messages.join('')).toContain('[alert, error] ERROR: broke\n');
  const error = { level: 'error', stream: 'stdout', line: 'ERROR: broke' };
  expect(await room.call('operation_status', { operationId })).toMatchObject({
    status: 'running',
    alerts: [error],
  });

  await room.write('end');
  expect(await waiting).toMatchObject({
    alertCount: 2,
    alerts: [error, { level: 'warning', stream: 'stderr', line: 'a Warning' }],
  });
});

describe('on protocol revisions before 2026-07-28', () => {
  async function begin() {
    const room = await gateway.room();
    const url = `${gateway.url}/rooms/${room.name}/mcp`;
    const inSession = (session, token = room.token) => ({ token, headers: { 'mcp-session-id': session } });
    const body = rpc(
      'tools/call',
      { name: 'sh', arguments: { script: `touch began; ${untilFile('go')}` } },
      5,
    );
    const response = await openRawRequest(url, { ...inSession('mine'), body });
    await expect.poll(() => room.read('began')).toBe('');
    const cancel = (who) =>
      sendRawRequest(url, {
        ...who,
        body: { jsonrpc: '2.0', method: 'notifications/cancelled', params: { requestId: 5 } },
      });
    return { room, response, as: inSession, cancel };
  }

  test('closing the connection does not cancel the call', async () => {
    const { room, response } = await begin();
    response.destroy();
    const [{ operationId }] = (await room.call('operation_status')).operations;
    expect((await room.call('operation_wait', { operationId, timeoutSeconds: 1 })).status).toBe('running');
    await room.write('go');
    expect((await room.wait(operationId)).status).toBe('succeeded');
  });

  test('only the same subject in the same session can cancel a call', async () => {
    const { room, response, as: inSession, cancel } = await begin();
    await cancel(inSession('another'));
    await cancel(inSession('mine', await gateway.token({ sub: 'another' })));
    expect((await room.call('operation_wait', { timeoutSeconds: 1 })).operations).toMatchObject([
      { status: 'running' },
    ]);
    await cancel(inSession('mine'));
    expect((await readMessages(response)).json.result.structuredContent.status).toBe('cancelled');
  });
});

describe('a client that asks for the tasks extension', () => {
  async function connectWithTasks(more) {
    const tasks = new TasksClientExtension();
    const room = await gateway.room({ options: { extensions: [tasks] }, ...more });
    return { room, tasks, begin: (name, script) => tasks.callTool({ name, arguments: { script } }) };
  }

  test('gets a task for a long call, and the result for a fast one', async () => {
    const { room, tasks, begin } = await connectWithTasks();
    expect(await begin('sh', 'echo quick')).toMatchObject({
      kind: 'result',
      result: { structuredContent: { stdout: 'quick\n' } },
    });
    const { kind, task } = await begin('start', `${untilFile('go')}; echo done; exit 2`);
    expect([kind, (await tasks.get(task.taskId)).status]).toEqual(['task', 'working']);
    await room.write('go');
    expect(await tasks.waitFor(task.taskId, { pollIntervalMs: 100 })).toMatchObject({
      status: 'completed',
      result: {
        isError: true,
        structuredContent: { operationId: task.taskId, exitCode: 2, stdout: 'done\n' },
      },
    });
  });

  test('can cancel its own task, but a client in another room cannot see or cancel it', async () => {
    const { tasks, begin } = await connectWithTasks();
    const { task } = await begin('start', 'sleep 999');
    const outsider = await connectWithTasks();
    await expect(outsider.tasks.get(task.taskId)).rejects.toThrow('not found');
    await expect(outsider.tasks.cancel(task.taskId)).rejects.toThrow('not found');
    await tasks.cancel(task.taskId);
    expect((await tasks.waitFor(task.taskId, { pollIntervalMs: 100 })).status).toBe('cancelled');
  });
});
