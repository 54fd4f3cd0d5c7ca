import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../support/clients/room-client.js';
import { startTestGateway, createTempDirectory } from '../support/fixtures.js';
import { Gateway } from '../support/gateway/gateway.js';
import { copyProject, linkDependencies } from '../support/project-copy.js';

const SLOW = { timeout: 600_000 };
const run = async (cwd, command, ...args) =>
  (await promisify(execFile)(command, args, { cwd })).stdout.trim();

const SOURCES = {
  'a packed tarball': async () => {
    const directory = linkDependencies(copyProject());
    return join(directory, (await run(directory, 'npm', 'pack', '--silent')).split('\n').at(-1));
  },
  'a git URL': async () => {
    const directory = copyProject();
    const git = (...args) =>
      run(
        directory,
        'git',
        '-c',
        'user.name=test',
        '-c',
        'user.email=test@localhost',
        '-c',
        'commit.gpgsign=false',
        ...args,
      );
    await git('init');
    await git('add', '.');
    await git('commit', '-m', 'Test');
    return `git+file://${directory}`;
  },
};

test.each(Object.keys(SOURCES))(
  'when installed from %s, warroom serve lets an agent write, run and commit a Python file',
  SLOW,
  async (source) => {
    const project = join(createTempDirectory(), 'a project');
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{}');
    await run(
      project,
      'npm',
      'install',
      '--prefer-offline',
      '--no-audit',
      '--no-fund',
      await SOURCES[source](),
    );

    const gateway = await startTestGateway({ cli: realpathSync(join(project, 'node_modules/.bin/warroom')) });
    const room = await gateway.room({ era: 'legacy' });
    await room.write('a.py', 'print(6 * 7)');
    expect((await room.call('run_python', { path: 'a.py' })).stdout).toBe('42\n');
    for (const tool of ['git_init', 'git_add']) await room.call(tool);
    expect((await room.call('git_commit', { message: 'Answer' })).status).toBe('succeeded');
    expect(await run(project, 'npx', '--no-install', 'warroom', 'check')).toContain('is valid');
    // An object parameter loads Ajv, which is not in the bundle.
    const tool = {
      description: 'x',
      run: 'echo {{a}}',
      params: { a: { type: 'object', schema: { required: ['b'] } } },
    };
    const policy = { version: 1, tools: { tool }, roles: { role: { tools: ['*'] } } };
    writeFileSync(join(project, 'policy.json'), JSON.stringify(policy));
    expect(await run(project, 'npx', '--no-install', 'warroom', 'check', 'policy.json')).toContain(
      'is valid',
    );
  },
);

test('npm start builds, makes a call, and prints a configuration that works', SLOW, async () => {
  // This gateway is never started. It supplies a data directory, and cleans up after the gateway that npm start runs.
  const cleaner = new Gateway();
  onTestFinished(() => cleaner.dispose());
  const flags = ['--port', '0', '--metrics-port', '0', '--data', cleaner.data, '--log-level', 'info'];
  const child = spawn(process.execPath, ['scripts/start.js', ...flags], {
    cwd: linkDependencies(copyProject()),
  });
  const closed = once(child, 'close');
  onTestFinished(() => child.kill() && closed);
  let printed = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (printed += chunk));

  await expect
    .poll(() => (child.exitCode === null ? printed : `${printed} Ctrl-C`), { timeout: 400_000 })
    .toContain('Ctrl-C');
  cleaner.instance = /"instance":"(\w+)"/.exec(printed)?.[1];
  expect(printed).toMatch(/Python 3\.\S+ ran in a room, as user 1000/);
  const { url, headers } = JSON.parse(/^\{\n[^]*?^\}/m.exec(printed)[0]).mcpServers.warroom;
  const { client, callTool } = await connect(url, headers.Authorization.replace('Bearer ', ''), 'legacy');
  const { content, structuredContent } = await callTool({ name: 'workspace_list' });
  expect([content[0].text, structuredContent]).toEqual(['[The folder is empty.]', undefined]);
  await client.close();

  child.kill('SIGINT');
  expect((await closed)[0]).toBe(0);
});
