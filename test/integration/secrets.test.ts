import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startTestGateway, useSharedGateway } from '../support/fixtures.js';
import { writeFiles } from '../support/files.js';
import { startWarroom } from '../support/gateway/gateway.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const VALUES = { A: 'from-the-environment', B: 'from-the-dot-env', C: 'from-a-file', V: 'from "the" vault' };
const env = { A: '{env:FIRST}', B: '{env:SECOND}', C: '{file:token.txt}', D: '{env:UNSET:-fallback}' };
const vault = { ...SHELL, env: { V: '${vault:api/token}' } };

function runSecretCommand({ data }, args, input = '') {
  const { child, finished } = startWarroom(['secret', ...args, '--data', data]);
  child.stdin.on('error', () => {}).end(input);
  return finished;
}

const gateway = useSharedGateway(
  {
    policy: shellPolicy({ tools: { holding: { ...SHELL, env: { ...env, ...vault.env } }, vault } }),
    env: { FIRST: VALUES.A },
  },
  async (gateway) => {
    writeFiles(gateway.directory, { '.env': `SECOND="${VALUES.B}"\n`, 'token.txt': `${VALUES.C}\n` });
    await runSecretCommand(gateway, ['set', 'api/token', '--tenant', 'acme'], `${VALUES.V}\n`);
  },
);

const decodeStdout = ({ stdout }) => Buffer.from(stdout, 'base64').toString();
const readVaultSecret = async (room) =>
  decodeStdout(await room.call('vault', { script: 'printf %s "$V" | base64' }));

test('a command gets its secrets, which are redacted in results and absent from the container spec, audit log, logs and store', async () => {
  const room = await gateway.room();
  const all = 'printf "%s|" "$A" "$B" "$C" "$V" "$D"';
  expect(decodeStdout(await room.call('holding', { script: `${all} | base64` }))).toBe(
    `${Object.values(VALUES).join('|')}|fallback|`,
  );
  const result = await room.call('holding', { script: `${all} | tee kept; ${all} >&2 # ${VALUES.A}` });
  expect(result).toMatchObject({ stdout: '***|***|***|***|fallback|', stderr: '***|***|***|***|fallback|' });
  expect(await room.read('kept')).toBe('***|***|***|***|fallback|');
  expect(await room.out('cat kept; echo "[$A]"')).toMatch(/^(\*+\|){4}fallback\|\[\]\n$/);

  await expect.poll(() => gateway.audit('--room', room.name)).toHaveLength(4);
  const stored = readdirSync(gateway.data)
    .filter((name) => name.includes('.db'))
    .map((name) => readFileSync(join(gateway.data, name), 'latin1'));
  expect(stored.join()).toContain(room.name);
  const everywhere =
    JSON.stringify([
      await (await room.container()).inspect(),
      await gateway.audit(),
      await gateway.scrape(),
    ]) +
    gateway.logs +
    stored.join();
  for (const value of Object.values(VALUES)) expect(everywhere).not.toContain(value);
});

test.for(['holding', 'sh'])(
  'a secret that %s prints across two chunks is redacted in the stream',
  async (tool) => {
    const room = await gateway.room();
    let streamed = '';
    const script = `printf 'before from-the-'; ${untilFile('go')}; printf 'environment after from'`;
    const called = room.call(tool, { script }, { onprogress: ({ message = '' }) => (streamed += message) });
    await expect.poll(() => streamed).toContain('before');
    await room.write('go');
    const result = await called;
    expect(result.stdout).toMatch(/^before \*+ after from$/);
    expect(streamed).not.toContain('from-the-');
    expect((await room.output(result.operationId)).bytes.toString()).toBe(result.stdout);
  },
);

test('secret references in a caller’s arguments are never expanded', async () => {
  const room = await gateway.room();
  const text = '{env:FIRST} ${vault:api/token} {file:token.txt}';
  expect(decodeStdout(await room.call('holding', { script: `printf %s '${text}' | base64` }))).toBe(text);
});

test('vault secrets are looked up on every call, in the caller’s tenant', async () => {
  const room = await gateway.room({ tenant: 'other' });
  const missing = {
    status: 'refused',
    code: 'secret_unavailable',
    message: expect.stringContaining('api/token --tenant other'),
  };
  expect(await room.call('vault', { script: 'true' })).toMatchObject(missing);
  for (const value of ['their-first', 'their-second']) {
    await runSecretCommand(gateway, ['set', 'api/token', value, '--tenant', 'other']);
    expect(await readVaultSecret(room)).toBe(value);
  }
  expect((await runSecretCommand(gateway, ['ls', '--tenant', 'other'])).stdout).toMatch(
    /^other\tapi\/token\t\S+\n$/,
  );
  await runSecretCommand(gateway, ['rm', 'api/token', '--tenant', 'other']);
  expect(await room.call('vault', { script: 'true' })).toMatchObject(missing);
  expect(await runSecretCommand(gateway, ['rm', 'api/token', '--tenant', 'other'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has no secret'),
  });
});

test('a gateway that takes over an operation redacts secrets in its stored output', async () => {
  const testGateway = await startTestGateway({ policy: shellPolicy({ tools: { vault } }) });
  await runSecretCommand(testGateway, ['set', 'api/token', '--tenant', 'acme'], 'never-handed');
  const before = await testGateway.room();
  const id = await before.start(`${untilFile('go')}; printf '[%s-%s]' never handed`);
  await testGateway.stop('SIGKILL');
  await testGateway.start();
  const room = await testGateway.room({ name: before.name });
  await room.write('go');
  await room.wait(id);
  expect((await room.output(id, { encoding: 'base64' })).bytes.toString()).toBe('[************]');
});

test('the vault key can be rotated while the gateway runs, and the old key then no longer decrypts secrets', async () => {
  const testGateway = await startTestGateway({ policy: shellPolicy({ tools: { vault } }) });
  await runSecretCommand(testGateway, ['set', 'api/token', '--tenant', 'acme'], 'a-lasting-value');
  const [room, file] = [await testGateway.room(), join(testGateway.data, 'vault-key')];
  const before = readFileSync(file, 'utf8');

  expect((await runSecretCommand(testGateway, ['rotate'])).code).toBe(0);
  expect(readFileSync(file, 'utf8')).not.toContain(before);
  expect(await readVaultSecret(room)).toBe('a-lasting-value');
  writeFileSync(file, before);
  expect((await room.call('vault', { script: 'true' })).message).toContain(
    'a key that the vault does not have',
  );
});
