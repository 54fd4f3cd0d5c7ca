// `npm start`: sets everything up, serves, makes one call, and prints what a client needs. Arguments go to `serve`.
import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { parseArgs, promisify } from 'node:util';
import { setUp } from './setup/index.js';
import { CLI, say } from './setup/shell.js';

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

async function demonstrate({ url, metricsUrl }) {
  const grant = ['--tenant', 'local', '--role', 'engineer', ...(data ? ['--data', data] : [])];
  const [token, trial] = await Promise.all([
    warroom(['token', ...grant, '--room', ROOM, '--ttl', '30d']),
    warroom(['token', ...grant, '--room', 'npm-start-first-call']),
  ]);
  const endpoint = `${url}/rooms/${ROOM}/mcp`;
  const call = (tool, args) =>
    warroom(['call', tool, '--args', JSON.stringify(args)], { WARROOM_URL: url, WARROOM_TOKEN: trial });

  // In a room of its own, which is then deleted: the user's may be full, and its files are theirs.
  say('Making a first call');
  await call('workspace_write', { path: 'hello.py', content: HELLO });
  const greeting = await call('run_python', { path: 'hello.py' });
  await call('room_close', { deleteWorkspace: true });

  const server = { type: 'http', url: endpoint, headers: { Authorization: `Bearer ${token}` } };
  console.log(`
Warroom is running. ${greeting}

URL      ${endpoint}
Token    ${token}
         (tenant local, role engineer, room ${ROOM}; valid for 30 days)
Metrics  ${metricsUrl}

For Claude Code:

  claude mcp add --transport http warroom ${endpoint} --header "Authorization: Bearer ${token}"

For Cursor and other clients that read "mcpServers" (VS Code calls it "servers"):

${JSON.stringify({ mcpServers: { warroom: server } }, null, 2)}

Ctrl-C stops the gateway. The room's files are kept.`);
}

await setUp();
const gateway = fork(CLI, ['serve', ...flags], { env: { WARROOM_LOG_LEVEL: 'warn', ...process.env } });
gateway.on('exit', (code) => process.exit(process.exitCode ?? code ?? 1));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => gateway.kill('SIGTERM'));
const [facts] = await once(gateway, 'message');

if (policy || issuer) {
  console.log(
    `Warroom is running at ${facts.url}/rooms/{room}/mcp. With your own policy or issuer, no first call is made.`,
  );
} else {
  await demonstrate(facts).catch((error) => {
    console.error(`The first call failed: ${error.stderr?.trim() || error.message}`);
    process.exitCode = 1;
    gateway.kill('SIGTERM');
  });
}
