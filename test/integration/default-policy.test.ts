import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { hasProgram } from '../../scripts/setup/shell.js';
import { skipUnlessMet, useSharedGateway } from '../support/fixtures.js';

const gateway = useSharedGateway({ flags: ['--log-level', 'debug'] });

describe.each(['legacy', 'modern'])('with the default policy and a %s client', (era) => {
  const name = `project-${era}`;

  test('an engineer writes a Python file, runs it and commits it', async () => {
    const room = await gateway.room({ name, era });
    // Once it has listed the tools, the client validates each result against the tool's output schema.
    await room.client.listTools();
    await room.write('hello.py', 'import sys\nprint("hello", sys.argv[1], sys.stdin.read())\n');

    const result = await room.callTool({
      name: 'run_python',
      arguments: { path: 'hello.py', args: ['--loud'], input: 'you' },
    });
    expect(result).toMatchObject({ isError: false, content: [{ type: 'text', text: 'hello --loud you\n' }] });
    expect(result.structuredContent).toMatchObject({
      status: 'succeeded',
      exitCode: 0,
      signal: null,
      stderr: '',
      truncated: false,
    });

    for (const [tool, args] of [
      ['git_init'],
      ['git_add'],
      ['git_commit', { message: '- Say hello' }],
      ['git_switch', { branch: 'next', create: true }],
    ]) {
      expect(await room.call(tool, args)).toMatchObject({ status: 'succeeded' });
    }
    expect((await room.call('git_log')).stdout).toMatch(/^[0-9a-f]+ - Say hello\n$/);
    expect((await room.call('search', { pattern: 'argv' })).stdout).toContain('hello.py:2:');
    expect(await room.call('run_python', { path: 'absent.py' })).toMatchObject({
      status: 'refused',
      code: 'not_found',
    });
  });

  test('another tenant’s room with the same name has none of those files', async () => {
    const other = await gateway.room({ name, era, tenant: 'globex' });
    expect((await other.call('workspace_list')).entries).toEqual([]);
    expect(await other.call('workspace_read', { path: 'hello.py' })).toMatchObject({ code: 'not_found' });
  });

  test('a reviewer can read the code and run tests, but cannot write, even from a test', async () => {
    const engineer = await gateway.room({ name, era });
    await engineer.write(
      'test_write.py',
      'import unittest\nclass T(unittest.TestCase):\n  def test(self): open("x", "w")\n',
    );
    const reviewer = await gateway.room({ name, era, role: 'reviewer' });

    expect((await reviewer.call('git_show')).stdout).toContain('+print("hello"');
    expect((await reviewer.call('run_tests')).stderr).toContain('Read-only file system');
    await expect(reviewer.call('workspace_write', { path: 'x', content: '' })).rejects.toMatchObject({
      code: -32602,
    });
  });

  test('the calls are in the audit log', async () => {
    await expect
      .poll(() => gateway.audit('--room', name, '--status', 'refused', '--tool', 'workspace_write'))
      .toHaveLength(1);
    const records = await gateway.audit('--room', name, '--tenant', 'acme');
    expect(records.find(({ tool }) => tool === 'git_commit')).toMatchObject({
      subject: 'agent',
      role: 'engineer',
      argv: ['git', '-c', 'core.quotePath=false', 'commit', '-m', '- Say hello'],
      status: 'succeeded',
      exitCode: 0,
      durationMs: expect.any(Number),
    });
    expect(records[0]).toMatchObject({ tool: 'workspace_write', arguments: { path: 'hello.py' } });
    expect(JSON.stringify(records)).not.toContain('sys.argv');
  });
});

test('the calls are in the metrics, and no label contains a value that a caller chose', async () => {
  const room = await gateway.room({ name: 'invented-room', subject: 'invented-subject' });
  await expect(room.call('invented_tool')).rejects.toThrow('Unknown tool');

  expect(
    await gateway.metric('warroom_tool_calls_total', {
      tenant: 'acme',
      tool: 'git_commit',
      status: 'succeeded',
    }),
  ).toBe(2);
  expect(await gateway.metric('warroom_tool_call_duration_seconds_count', { tool: 'git_commit' })).toBe(2);
  expect(await gateway.metric('warroom_rooms', { state: 'idle' })).toBe(4);
  expect(await gateway.metric('warroom_room_start_duration_seconds_count')).toBe(6);
  expect(await gateway.scrape()).not.toContain('invented');
  expect((await fetch(`${gateway.url}/metrics`)).status).toBe(404);
});

test('Prometheus accepts the metrics', async (context) => {
  skipUnlessMet(context, hasProgram('promtool'), 'promtool');
  const input = await gateway.scrape();
  expect(() => execFileSync('promtool', ['check', 'metrics'], { input })).not.toThrow();
});

test('the log consists of JSON lines, and contains no token', () => {
  const lines = gateway.logs
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines).toContainEqual(expect.objectContaining({ level: 'debug', msg: 'call', tool: 'git_commit' }));
  expect(gateway.logs).not.toMatch(/eyJ[\w-]+\./);
});
