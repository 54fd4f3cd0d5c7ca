// `npm start`: sets everything up, serves, makes one call, and prints what a client needs. Arguments go to `serve`.
import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { setUp } from './setup/index.js';
import { CLI, logStep, ROOT } from './setup/shell.js';

const ROOM = 'demo';
const HELLO =
  'import os, platform\nprint(f"Python {platform.python_version()} ran in a room, as user {os.getuid()}.")\n';

const flags = process.argv.slice(2);
const options = { data: { type: 'string' }, policy: { type: 'string' }, issuer: { type: 'string' } };
const {
  data,
  policy = process.env.WARROOM_POLICY,
  issuer = process.env.WARROOM_ISSUER,
} = parseArgs({ args: flags, options, strict: false }).values;

async function warroom(args, env) {
  const { stdout } = await promisify(execFile)(process.execPath, [CLI, ...args], {
    env: { ...process.env, ...env },
  });
  return stdout.trim();
}

const createToken = (role, room, ttl) =>
  warroom([
    'token',
    '--tenant',
    'local',
    '--role',
    role,
    '--room',
    room,
    '--ttl',
    ttl,
    ...(data ? ['--data', data] : []),
  ]);

/** Uses a temporary room, because the user's own room may be full and its files must not be touched. */
async function makeFirstCall(url) {
  logStep('Making a first call');
  const env = {
    WARROOM_URL: url,
    WARROOM_TOKEN: await createToken('engineer', 'npm-start-first-call', '1h'),
  };
  const call = (tool, args) => warroom(['call', tool, '--args', JSON.stringify(args)], env);
  await call('workspace_write', { path: 'hello.py', content: HELLO });
  const greeting = await call('run_python', { path: 'hello.py' });
  await call('room_close', { deleteWorkspace: true });
  return greeting;
}

async function printInstructions({ url, metricsUrl }) {
  if (issuer)
    return console.log(`Warroom is running at ${url}/rooms/{room}/mcp, for the tokens of ${issuer}.`);
  // No tool of a user's own policy is called, because it could have any effect.
  const greeting = policy ? `Its policy is ${policy}.` : await makeFirstCall(url);
  const role = policy ? /Roles: ([^,\s]+?)(,|\.$)/.exec(await warroom(['check', policy]))[1] : 'engineer';
  const token = await createToken(role, ROOM, '30d');
  const endpoint = `${url}/rooms/${ROOM}/mcp`;
  const server = { type: 'http', url: endpoint, headers: { Authorization: `Bearer ${token}` } };
  console.log(`
Warroom is running. ${greeting}

URL      ${endpoint}
Token    ${token}
         (tenant local, role ${role}, room ${ROOM}; valid for 30 days. "npx warroom token" creates others.)
Metrics  ${metricsUrl}

For Claude Code:

  claude mcp add --transport http warroom ${endpoint} --header "Authorization: Bearer ${token}"

For Cursor and other clients that read "mcpServers" (docs/guides/connect-a-client.md has more clients):

${JSON.stringify({ mcpServers: { warroom: server } }, null, 2)}

Ctrl-C stops the gateway. The room's files are kept.`);
}

await setUp();
const policyFlags = policy ? [] : ['--policy', join(ROOT, 'policies/starter.yaml')];
const gateway = fork(CLI, ['serve', ...policyFlags, ...flags], {
  env: { WARROOM_LOG_LEVEL: 'warn', ...process.env },
});
gateway.on('exit', (code) => process.exit(process.exitCode ?? code ?? 1));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => gateway.kill('SIGTERM'));
const [addresses] = await once(gateway, 'message');

await printInstructions(addresses).catch((error) => {
  console.error(`The first call failed: ${error.stderr?.trim() || error.message}`);
  process.exitCode = 1;
  gateway.kill('SIGTERM');
});
