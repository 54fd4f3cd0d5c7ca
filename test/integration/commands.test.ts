import { describe, expect, test } from 'vitest';
import { BUSYBOX } from '../support/engines/docker.js';
import { useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const defineTool = (entry) => ({ description: 'A tool.', wait: '10m', ...entry });
const gateway = useSharedGateway({
  policy: shellPolicy({
    tools: {
      brief: { ...SHELL, timeout: '5s' },
      narrow: { ...SHELL, maxOutput: 1000 },
      words: defineTool({ run: ['printf', '[%s]'], params: { text: {} } }),
      scripted: defineTool({ script: 'printf "[%s]" "$ARG_TEXT"', params: { text: {} } }),
      piped: defineTool({ run: 'cat /dev/stdin', params: { text: { stdin: true } }, maxOutput: '4Mi' }),
      ignores: defineTool({ run: 'true', params: { text: { stdin: true } } }),
      absent: defineTool({ run: 'no-such-program --help' }),
      inside: defineTool({
        run: 'cat {{file}}',
        cwd: '{{folder}}',
        params: { folder: { type: 'path' }, file: { type: 'path', required: true } },
      }),
    },
  }),
});
const openSharedRoom = () => gateway.room({ name: 'shared' });

/** Starts a child and three grandchildren: one in a new session, one also without environment, one ignoring TERM. */
const PROCESS_TREE = `sleep 1001 & (setsid sleep 1002 &); sh -c 'env -i setsid sleep 1003 & wait' & (trap '' TERM; sleep 1004) & echo so far; wait`;
const listSurvivors = async (room) => (await room.out('ps -o args')).match(/^sleep 100\d$/gm) ?? [];

describe('the whole process tree is killed, and other operations keep running,', () => {
  test('on a timeout, whose result has the output so far and names the limit', async () => {
    const room = await gateway.room();
    const other = await room.start(untilFile('go'));
    expect(await room.call('brief', { script: PROCESS_TREE })).toMatchObject({
      status: 'timed_out',
      exitCode: null,
      stdout: 'so far\n',
      message: expect.stringContaining('timeout of 5s'),
    });
    expect(await listSurvivors(room)).toEqual([]);
    await room.write('go');
    expect((await room.wait(other)).status).toBe('succeeded');
  });

  test.each(['legacy', 'modern'])('when a %s client cancels its call', async (era) => {
    const room = await gateway.room({ era });
    const other = await room.start(untilFile('go'));
    const abort = new AbortController();
    const call = room.sh(PROCESS_TREE, { signal: abort.signal });
    await expect.poll(() => listSurvivors(room)).toHaveLength(4);
    abort.abort();
    await expect(call).rejects.toThrow();

    await expect
      .poll(async () => (await room.call('operation_status')).operations.map(({ status }) => status))
      .toContain('cancelled');
    expect(await listSurvivors(room)).toEqual([]);
    await room.write('go');
    expect((await room.wait(other)).status).toBe('succeeded');
  });
});

test('a cancelled command can clean up, and is reported as cancelled even if it exits with 0', async () => {
  const room = await openSharedRoom();
  const { operationId } = await room.call('start', {
    script: 'trap "echo bye; exit 0" TERM; echo ready; sleep 999 & wait',
  });
  await room.untilOutput(operationId, 'ready');
  await room.call('operation_cancel', { operationId });
  expect(await room.wait(operationId)).toMatchObject({
    status: 'cancelled',
    exitCode: null,
    stdout: 'ready\nbye\n',
  });
});

test('400 calls under load each report their own output and exit code', async () => {
  const room = await openSharedRoom();
  const runWorker = async (worker) => {
    const results = [];
    for (let index = 0; index < 25; index++) results.push(await room.sh(`echo ${worker}.${index}; exit 7`));
    return results.filter(
      ({ status, exitCode, stdout }, index) =>
        status === 'failed' && exitCode === 7 && stdout === `${worker}.${index}\n`,
    );
  };
  expect(
    (await Promise.all(Array.from({ length: 16 }, (_, worker) => runWorker(worker)))).flat(),
  ).toHaveLength(400);
});

test('a missing program is refused with a message that names the program and the image', async () => {
  const result = await (await openSharedRoom()).call('absent');
  expect(result).toMatchObject({ status: 'refused', code: 'command_not_found', exitCode: null });
  expect(result.message).toMatch(new RegExp(`no-such-program.*${BUSYBOX}`));
});

test('a multibyte character stays intact when it is split between two writes, or by truncation', async () => {
  const room = await openSharedRoom();
  const streamed = [];
  const script = String.raw`printf 'a\342\202'; sleep 0.5; printf '\254b'; sleep 0.3`;
  expect((await room.sh(script, { onprogress: ({ message }) => streamed.push(message) })).stdout).toBe('a€b');
  expect(streamed.join('')).not.toContain('\uFFFD');

  for (const padding of ['', 'x', 'xx', 'xxx']) {
    const { stdout, truncated } = await room.call('narrow', {
      script: `printf '${padding}'; yes 😀 | head -n 2000 | tr -d '\\n'; printf '${padding}'`,
    });
    expect(truncated).toBe(true);
    expect(stdout).toMatch(
      new RegExp(`^${padding}(😀)+\\n\\[… \\d+ bytes left out …\\]\\n(😀)+${padding}$`, 'u'),
    );
  }
});

test('terminal escape codes are stripped', async () => {
  const script = String.raw`printf '\033[1;31mred\033[0m \033]0;title\007\033(Bplain\033[2K\n'`;
  expect(await (await openSharedRoom()).out(script)).toBe('red plain\n');
});

test('a background child that keeps stdout open does not block the call, keeps running, and does not write to later calls', async () => {
  const room = await gateway.room();
  expect(await room.out(`(${untilFile('go')}; seq 100000; touch done; sleep 999) & echo returned`)).toBe(
    'returned\n',
  );
  expect(await room.out(`touch go; ${untilFile('done')}`)).toBe('');
});

test('text with shell syntax arrives unchanged as one argument, as an environment variable and on stdin', async () => {
  const room = await openSharedRoom();
  const text = `two  words 'single' "double" $(touch pwned) \`id\` $HOME *\n; | & > \\ {{text}} é😀`;
  expect((await room.call('words', { text })).stdout).toBe(`[${text}]`);
  expect((await room.call('scripted', { text })).stdout).toBe(`[${text}]`);
  expect((await room.call('piped', { text: `-${text}\0` })).stdout).toBe(`-${text}\0`);
  expect(await room.call('workspace_read', { path: 'pwned' })).toMatchObject({ code: 'not_found' });
});

test('a large stdin arrives complete, and a command may leave it unread', async () => {
  const room = await openSharedRoom();
  const text = 'é'.repeat(1_000_000);
  expect((await room.call('piped', { text })).stdout === text).toBe(true);
  expect((await room.call('ignores', { text })).status).toBe('succeeded');
});

test.each(['--output=x', '--compress-program=sh', '-'])('%s is refused as an argument', async (text) => {
  const room = await openSharedRoom();
  for (const name of ['words', 'scripted'])
    expect(await room.call(name, { text })).toMatchObject({ status: 'refused', code: 'invalid_arguments' });
});

test('a path parameter is resolved against the tool’s cwd, and may start with a dash', async () => {
  const room = await openSharedRoom();
  await room.write('sub/-n', 'dashed');
  expect((await room.call('inside', { folder: 'sub', file: '-n' })).stdout).toBe('dashed');
  expect((await room.call('inside', { folder: 'sub', file: '../sub/-n' })).stdout).toBe('dashed');
  expect(await room.call('inside', { folder: 'none', file: 'x' })).toMatchObject({ code: 'not_found' });
});

test('the container survives a command that signals every process', async () => {
  const room = await gateway.room();
  await room.sh('touch /tmp/same; kill -TERM -1; kill -USR1 -1');
  expect(await room.out('ls /tmp')).toBe('same\n');
});
