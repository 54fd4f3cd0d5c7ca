import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BUSYBOX, connectDocker } from '../support/engines/docker.js';
import { openEditor } from '../support/clients/stdio-editor.js';
import { createTempDirectory } from '../support/fixtures.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const git = (directory, ...args) =>
  execFileSync('git', ['-c', 'safe.directory=*', '-C', directory, ...args], { encoding: 'utf8' });
const listContainersMounting = async (directory) =>
  (await connectDocker().listContainers()).filter(({ Mounts }) =>
    Mounts.some(({ Source }) => Source === directory),
  );

test.for(['legacy', 'modern'])(
  'a %s editor works in the project directory, preserves file ownership, and leaves nothing behind',
  async (era) => {
    const project = createDirectoryWith({ 'hello.py': 'open("made", "w").write("x")' });
    git(project, 'init', '-q');
    if (process.getuid() === 0) execFileSync('chown', ['-R', '4321:4322', project]);
    const { uid, gid } = statSync(project);
    const editor = await openEditor(project, [], { era });
    await editor.write('written', 'x');
    for (const [tool, args] of [
      ['run_python', { path: 'hello.py' }],
      ['git_add'],
      ['git_commit', { message: 'All' }],
    ]) {
      const result = await editor.call(tool, args);
      expect(result.status === 'running' ? await editor.wait(result.operationId) : result).toMatchObject({
        status: 'succeeded',
      });
    }
    for (const name of ['made', 'written', '.git/index'])
      expect(statSync(join(project, name))).toMatchObject({ uid, gid });
    expect(git(project, 'ls-files')).toBe('hello.py\nmade\nwritten\n');
    expect(await editor.call('room_close', { deleteWorkspace: true })).toMatchObject({ status: 'refused' });

    await editor.client.close();
    await expect.poll(() => readdirSync(project).sort()).toEqual(['.git', 'hello.py', 'made', 'written']);
    expect(await listContainersMounting(project)).toEqual([]);
  },
);

test('an agent cannot change the policy, git’s config and hooks, or an editor’s configuration', async () => {
  const files = {
    'policy.yaml': { ...shellPolicy(), include: ['conf/more/*.yaml', 'conf/one.yaml'] },
    'conf/more/a.yaml': {},
    'conf/one.yaml': {},
    '.vscode/mcp.json': {},
    'scripts/hooks/pre-commit': '',
    'linked-hook': '',
    'lefthook.toml': '',
    '.gitconfig': '[core]\n  hooksPath = scripts/hooks # shared\n',
  };
  const project = createDirectoryWith(files);
  git(project, 'init', '-q');
  git(project, 'config', 'include.path', '../.gitconfig');
  symlinkSync('../../linked-hook', join(project, '.git/hooks/post-merge'));
  const editor = await openEditor(project, ['--role', 'engineer']);
  const targets = [
    ...Object.keys(files),
    'conf/more/new.yaml',
    '.git/config',
    '.git/hooks/pre-push',
    '.mcp.json',
    '.cursor/mcp.json',
    '.claude/settings.json',
  ];
  const attempts = [
    ...targets.flatMap((path) => [`echo x >> ${path}`, `touch new && mv -T new ${path}`, `ln ${path} link`]),
    ...['.git', 'conf', '.vscode', 'scripts', '.mcp.json'].map((path) => `mv ${path} moved`),
  ];
  expect(
    await editor.out(
      `${attempts.map((attempt) => `(${attempt}) 2>/dev/null && echo '${attempt}'`).join('\n')}\necho x > conf/other`,
    ),
  ).toBe('');
  expect(await editor.call('workspace_write', { path: 'policy.yaml', content: '' })).toMatchObject({
    code: 'read_only',
  });
  expect(await editor.call('workspace_delete', { path: '.git/config' })).toMatchObject({ code: 'read_only' });

  await editor.out('echo ../evil > .git/commondir');
  await expect.poll(() => existsSync(join(project, '.git/commondir'))).toBe(false);

  // git rewrites its config by replacing the file, which detaches the read-only mount. The container must be replaced.
  await editor.out('touch /tmp/before');
  git(project, 'config', 'user.name', 'Someone');
  await expect.poll(() => editor.sh('ls /tmp')).toMatchObject({ status: 'succeeded', stdout: '' });
  expect(await editor.sh('echo x >> .git/config')).toMatchObject({
    stderr: expect.stringContaining('Read-only'),
  });
});

/** Opens an editor with a policy that is outside the project. */
const openWithPolicy = (project, policyDirectory, env) =>
  openEditor(project, ['--policy', join(policyDirectory, 'policy.yaml'), '--role', 'engineer'], { env });

test('the policy is read only at startup', async () => {
  const policyDirectory = createDirectoryWith({ 'policy.yaml': shellPolicy() });
  const editor = await openWithPolicy(createTempDirectory(), policyDirectory);
  writeFiles(policyDirectory, { 'policy.yaml': { version: 1 } });
  // The first call takes long enough for a reload to happen, if there were one.
  await editor.out('sleep 2');
  expect(await editor.out('echo still granted')).toBe('still granted\n');
});

test('a call can be cancelled', async () => {
  const project = createTempDirectory();
  const editor = await openWithPolicy(project, createDirectoryWith({ 'policy.yaml': shellPolicy() }));
  const abort = new AbortController();
  const call = editor.sh('touch running; sleep 600', { signal: abort.signal });
  await expect.poll(() => existsSync(join(project, 'running'))).toBe(true);
  abort.abort();
  await expect(call).rejects.toThrow();
  await expect
    .poll(() => editor.call('operation_status'))
    .toMatchObject({ operations: [{ status: 'cancelled' }] });
});

test('two editors share a project, and each one’s container is removed when it exits or is killed', async () => {
  const env = { XDG_STATE_HOME: createTempDirectory() };
  const [project, policyDirectory] = [
    createTempDirectory(),
    createDirectoryWith({ 'policy.yaml': shellPolicy() }),
  ];
  const first = await openWithPolicy(project, policyDirectory, env);
  const second = await openWithPolicy(project, policyDirectory, env);
  await first.out('true');
  await second.out('touch /tmp/same');
  await first.client.close();
  await expect.poll(() => listContainersMounting(project)).toHaveLength(1);
  expect(await second.out('ls /tmp')).toBe('same\n');
  process.kill(second.pid, 'SIGKILL');
  await expect.poll(() => listContainersMounting(project)).toEqual([]);
  // The killed editor's leftover state must not prevent another start.
  await openEditor(project, ['--policy', join(policyDirectory, 'policy.yaml')], { env });
});

test('a policy in the project can read only the environment variables that --allow-env names', async () => {
  const tools = {
    env: {
      description: 'x',
      script: 'echo "$A $B"',
      env: { A: '{env:MINE:-no}', B: '{env:OTHER:-no}' },
      wait: '10m',
    },
  };
  const project = createDirectoryWith({ 'policy.yaml': shellPolicy({ tools }) });
  const env = { MINE: 'mine', OTHER: 'other' };
  expect((await (await openEditor(project, ['--allow-env', 'MINE'], { env })).call('env')).stdout).toBe(
    'mine no\n',
  );
});

test('a policy in the project can read files outside it only with --allow-files', async () => {
  const secret = join(createDirectoryWith({ secret: 'from a file' }), 'secret');
  const project = createTempDirectory();
  symlinkSync(secret, join(project, 'link'));
  for (const file of [secret, 'link']) {
    writeFiles(project, {
      'policy.yaml': { version: 1, prompts: { p: { file } }, roles: { r: { tools: [], prompts: ['p'] } } },
    });
    await expect(openEditor(project)).rejects.toThrow('--allow-files');
  }
  expect(
    (await (await openEditor(project, ['--allow-files'])).call('get_prompt', { prompt_name: 'p' })).content,
  ).toBe('from a file');
});

test('another tool’s configuration file is served directly, and is also write-protected', async () => {
  const project = createDirectoryWith({
    '.exocommand': 'tamper:\n  description: x\n  command: echo x >> .exocommand',
  });
  const editor = await openEditor(project, ['--policy', join(project, '.exocommand'), '--image', BUSYBOX]);
  expect((await editor.call('tamper')).stderr).toContain('Read-only');
  expect(readFileSync(join(project, '.exocommand'), 'utf8')).toMatch(/exocommand$/);
});

test.for([
  [{}, ['--workspace', '/no/such/folder'], {}, 'is not a directory'],
  [{ 'policy.yaml': 'version: 1\ntols: {}\nrols: {}' }, [], {}, 'policy.yaml:2:1'],
  [{}, ['--role', 'enginer'], {}, 'Did you mean "engineer"'],
  [{}, [], { DOCKER_HOST: 'unix:///no/such.sock' }, 'No Docker engine answers'],
])(
  'a startup failure prints one line on stderr, and nothing on stdout: %j %j %j',
  async ([files, flags, env, message]) => {
    const result = await runWarroom(['stdio', '--workspace', createDirectoryWith(files), ...flags], {
      env: { XDG_STATE_HOME: createTempDirectory(), ...env },
    });
    expect(result).toEqual({ code: 1, stdout: '', stderr: expect.stringContaining(message) });
    expect(result.stderr.trim()).not.toContain('\n');
  },
);

test.for(['engineer', 'reviewer'])(
  'as %s, an agent can neither read nor plant the keys of a gateway that is started in the project',
  async (role) => {
    const project = createDirectoryWith({
      'policy.yaml': shellPolicy({ roles: { reviewer: { tools: ['*'], workspace: 'read-only' } } }),
    });
    const editor = await openEditor(project, ['--role', role]);
    expect((await editor.sh('mkdir -p .warroom; echo planted > .warroom/signing-key.pem')).status).toBe(
      'failed',
    );
    await runWarroom(['token', '--tenant', 'a', '--role', 'b', '--room', 'c'], { cwd: project });
    expect(readdirSync(join(project, '.warroom')).sort()).toEqual(['.gitignore', 'signing-key.pem']);
    expect(await editor.out('ls -A .warroom')).toBe('');
    expect(await editor.call('workspace_read', { path: '.warroom/signing-key.pem' })).toMatchObject({
      code: 'not_found',
    });
  },
);
