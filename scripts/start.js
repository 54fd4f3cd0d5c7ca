// `npm start`: sets everything up, serves, makes one call, and prints what a client needs. Arguments go to `serve`.
import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { parseArgs, promisify } from 'node:util';
import { setUp } from './setup/index.js';
import { CLI, say } from './setup/shell.js';

const ROOM = 'demo';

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
  const grant = ['--tenant', 'local', '--role', 'engineer', '--room', ROOM, '--ttl', '30d'];
  const token = await warroom(['token', ...grant, ...(data ? ['--data', data] : [])]);
  const endpoint = `${url}/rooms/${ROOM}/mcp`;
  const call = (tool, args) =>
    warroom(['call', tool, '--args', JSON.stringify(args)], { WARROOM_URL: endpoint, WARROOM_TOKEN: token });

  say('Making a first call');
  const path = '.warroom-hello.py';
  const content =
    'import os, platform\nprint(f"Python {platform.python_version()} ran in the room, as user {os.getuid()}.")\nos.remove(__file__)\n';
  await call('workspace_write', { path, content });
  const greeting = await call('run_python', { path });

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
