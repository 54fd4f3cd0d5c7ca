import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startTestGateway, useSharedGateway, createTempDirectory } from '../support/fixtures.js';
import { startWarroom, runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({ policy: shellPolicy() });

function startCall(room, tool, args) {
  const url = `${room.gateway.url}/rooms/${room.name}/mcp`;
  const started = startWarroom([
    'call',
    tool,
    '--args',
    JSON.stringify(args),
    '--url',
    url,
    '--token',
    room.token,
  ]);
  onTestFinished(() => void started.child.kill('SIGKILL'));
  return started;
}

async function openRunningRoom(targetGateway = gateway) {
  const room = await targetGateway.room();
  await room.out('true');
  return room;
}

describe('warroom call', () => {
  test('keeps stdout and stderr separate, and exits with the command’s exit code', async () => {
    const room = await openRunningRoom();
    expect(await startCall(room, 'sh', { script: 'echo out; echo err >&2; exit 7' }).finished).toEqual({
      code: 7,
      stdout: 'out\n',
      stderr: 'err\n',
    });
  });

  test('prints the text result of a built-in tool', async () => {
    const room = await openRunningRoom();
    expect(await startCall(room, 'workspace_write', { path: 'a', content: '' }).finished).toMatchObject({
      code: 0,
      stdout: 'Created a (0 bytes).\n',
    });
  });

  test.each(['sh', 'start'])(
    'streams the output of %s without duplicates, and waits until the command ends',
    async (tool) => {
      const room = await openRunningRoom();
      const { seen, finished } = startCall(room, tool, {
        script: `echo early; ${untilFile('go')}; echo late`,
      });
      await expect.poll(() => seen.stdout).toBe('early\n');
      await room.write('go');
      expect(await finished).toEqual({ code: 0, stdout: 'early\nlate\n', stderr: '' });
    },
  );

  test('prints every byte of 20 MB', async () => {
    const { code, stdout } = await startCall(await openRunningRoom(), 'sh', { script: 'seq 2700000' })
      .finished;
    const lines = stdout.trimEnd().split('\n');
    expect([code, lines.length, lines.every((line, index) => line === String(index + 1))]).toEqual([
      0,
      2_700_000,
      true,
    ]);
  });

  test.each(['sh', 'start'])('cancels %s when it is interrupted', async (tool) => {
    const room = await openRunningRoom();
    const { child, seen, finished } = startCall(room, tool, { script: 'echo began; sleep 999' });
    await expect.poll(() => seen.stdout).toBe('began\n');
    child.kill('SIGINT');
    expect((await finished).code).toBe(125);
    await expect
      .poll(async () => (await room.call('operation_status')).operations[0].status)
      .toBe('cancelled');
  });

  test('exits with 125 and prints the cause when the command has no exit code', async () => {
    const room = await openRunningRoom();
    const cases = [
      [startCall(room, 'sh', {}), 'invalid_arguments: "script" is required'],
      [startCall(room, 'sh', { script: 'kill -9 $$' }), 'SIGKILL'],
      [startCall(room, 'none', {}), 'Unknown tool'],
      [startCall({ ...room, token: await gateway.token({ exp: 1 }) }, 'sh', {}), 'The token has expired'],
    ];
    for (const [{ finished }, cause] of cases)
      expect(await finished).toEqual({ code: 125, stdout: '', stderr: expect.stringContaining(cause) });
  });

  test('survives a gateway crash without duplicating output', async () => {
    const crashingGateway = await startTestGateway({ policy: shellPolicy() });
    const { name } = await openRunningRoom(crashingGateway);
    const { seen, finished } = startCall(await crashingGateway.room({ name }), 'sh', {
      script: `echo began; ${untilFile('go')}; echo ended; exit 3`,
    });
    await expect.poll(() => seen.stdout).toBe('began\n');
    await crashingGateway.stop('SIGKILL');
    crashingGateway.flags = ['--port', new URL(crashingGateway.url).port];
    await crashingGateway.start();
    await (await crashingGateway.room({ name })).write('go');
    expect(await finished).toEqual({
      code: 3,
      stdout: 'began\nended\n',
      stderr: expect.stringMatching(/Trying again for the operation op_/),
    });
  });
});

/** Returns a room whose audit log has one successful call, followed by one that exited with 1. */
async function createAuditedRoom() {
  const room = await openRunningRoom();
  await room.sh('exit 1');
  await expect
    .poll(() => gateway.audit('--room', room.name))
    .toMatchObject([{ status: 'succeeded' }, { status: 'failed' }]);
  return room;
}

test('warroom audit filters records', async () => {
  const room = await createAuditedRoom();
  expect(await gateway.audit('--room', room.name, '-n', '1', '--since', '1h')).toMatchObject([
    { status: 'failed' },
  ]);
  expect(await gateway.audit('--subject', "' or ''='")).toEqual([]);
  expect(await gateway.audit('--since', '2999-01-01')).toEqual([]);
});

test('warroom audit --follow prints new records that match its filters', async () => {
  const room = await createAuditedRoom();
  const { child, seen } = startWarroom([
    'audit',
    '--data',
    gateway.data,
    '--room',
    room.name,
    '--status',
    'failed',
    '--follow',
  ]);
  onTestFinished(() => void child.kill());
  const readExitCodes = () => [...seen.stdout.matchAll(/"exitCode":(\d+)/g)].map(([, code]) => code);
  await expect.poll(readExitCodes).toEqual(['1']);
  await room.sh('true');
  await room.sh('exit 2');
  await expect.poll(readExitCodes).toEqual(['1', '2']);
});

test('warroom serve reports a startup failure as one line on stderr, and prints nothing on stdout', async () => {
  const cwd = createTempDirectory();
  writeFileSync(join(cwd, 'bad.yaml'), 'version: 1\ntool: {}\n');
  writeFileSync(
    join(cwd, 'bad.db'),
    'This is no database, though it is long enough to be taken for one.'.repeat(9),
  );
  const occupiedPort = createServer().listen(0, '127.0.0.1');
  await once(occupiedPort, 'listening');
  onTestFinished(() => void occupiedPort.close());

  const cases = [
    [['--policy', 'bad.yaml'], {}, 1, /^bad\.yaml:2:1: error: .*Did you mean "tools"\?/],
    [[], { WARROOM_POLICY: 'absent.yaml' }, 1, /absent\.yaml: there is no such file/],
    [[], { DOCKER_HOST: `unix://${cwd}/none.sock` }, 1, /No Docker engine answers at .*none\.sock/],
    [['--port', String(occupiedPort.address().port)], {}, 1, /in use.*--port/],
    [['--data', gateway.data], {}, 1, /Another gateway/],
    [['--database', 'sqlite:bad.db'], {}, 1, /Cannot open the store .*bad\.db/],
    [['--issuer', 'https://issuer.invalid'], {}, 2, /--issuer needs --audience/],
  ];
  for (const [flags, env, code, cause] of cases) {
    const result = await runWarroom(['serve', '--port', '0', '--metrics-port', '0', ...flags], { cwd, env });
    expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(cause) });
    expect(result.stderr.trimEnd().split('\n')).toHaveLength(1);
  }
});
