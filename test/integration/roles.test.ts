import { expect, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const listToolNames = async ({ client }) =>
  (await client.listTools(undefined, { cacheMode: 'bypass' })).tools.map(({ name }) => name);

async function serve(policy, files) {
  const directory = createDirectoryWith({ 'policy.yaml': shellPolicy(policy), ...files });
  return Object.assign(await startTestGateway({ flags: ['--policy', directory] }), {
    policyFolder: directory,
  });
}

/** Starts a gateway, adds the role `host`, its skills and a broken role, and waits until `host` is served. */
async function serveHostRole() {
  const gateway = await serve();
  writeFiles(gateway.policyFolder, {
    'skills/greet/SKILL.md': '---\ndescription: Saying hello.\n---\nRun bin/hello.',
    'skills/greet/bin/hello': '#!/bin/sh\necho hello',
    'skills/greet/empty': '',
    'skills/hidden/SKILL.md': 'Not theirs.',
    'roles/broken/role.json': '{',
    'roles/host/ROLE.md': 'Be kind. @skill://greet',
    'roles/host/role.json': {
      tools: ['sh', 'user_set_prompt'],
      skill_refs: ['greet'],
      model: 'small',
      timeout: 600,
    },
  });
  await expect
    .poll(() => gateway.room({ role: 'host' }).then(listToolNames, () => []))
    .toContain('skill_read');
  return gateway;
}

test('a new role directory is served without a restart, even if another role is broken', async () => {
  const gateway = await serveHostRole();
  expect(await runWarroom(['check', gateway.policyFolder])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('The role "broken" is left out'),
  });
});

test('the instructions combine the role’s prompt, the skills that it refers to, and the user’s own prompt', async () => {
  const gateway = await serveHostRole();
  await (
    await gateway.room({ role: 'host' })
  ).call('user_set_prompt', { text: 'Answer in French. @skill://hidden' });

  for (const era of ['legacy', 'modern']) {
    const room = await gateway.room({ role: 'host', era });
    const instructions = room.client.getInstructions();
    expect(instructions).toMatch(
      /^These tools run in your war room[^]*\n\nBe kind. Run bin\/hello.\n\nAnswer in French. @skill:\/\/hidden$/,
    );
    expect((await room.client.getPrompt({ name: 'role' })).messages[0].content.text).toBe(instructions);
    expect((await room.client.listPrompts()).prompts[0]._meta['warroom/role']).toMatchObject({
      model: 'small',
      timeout: 600,
    });
  }
  expect((await gateway.room({ role: 'host', subject: 'another' })).client.getInstructions()).not.toContain(
    'French',
  );
});

test('a role gets only its own skills, as resources, through skill_read, and as files in the room', async () => {
  const gateway = await serveHostRole();
  // Referring to a skill in a user's prompt must not grant it.
  await (await gateway.room({ role: 'host' })).call('user_set_prompt', { text: '@skill://hidden' });

  for (const era of ['legacy', 'modern']) {
    const room = await gateway.room({ role: 'host', era });
    expect((await room.client.readResource({ uri: 'skill://greet/bin/hello' })).contents[0].text).toContain(
      'echo hello',
    );
    expect(await room.call('skill_read', { skill: 'greet' })).toMatchObject({
      files: ['SKILL.md', 'bin/hello', 'empty'],
    });
    expect(await room.call('skill_read', { skill: 'hidden' })).toMatchObject({ code: 'not_found' });
    expect(await room.out('ls ~/skills; ~/skills/greet/bin/hello')).toBe('greet\nhello\n');
  }
});

test('room_run_gates runs each gate to completion within one call slot, and returns a single verdict', async () => {
  const defineGate = (script) => ({ description: 'x', script, wait: 0 });
  const tools = { slow: defineGate('sleep 1.5'), marked: defineGate('ls mark'), theirs: defineGate('true') };
  const roles = {
    engineer: { tools: ['*', 'room_*'], deny: ['theirs'], quality_gates: ['slow', 'marked', 'looks-good'] },
    reader: { tools: ['room_run_gates'], quality_gates: ['looks-good'] },
  };
  const gateway = await serve({ tools, roles, limits: { concurrentCalls: 1 } });
  const room = await gateway.room();
  expect(await room.call('room_run_gates')).toMatchObject({
    verdict: 'failed',
    gates: [
      { name: 'slow', status: 'succeeded' },
      { name: 'marked', status: 'failed', output: expect.stringContaining('No such file') },
    ],
    unchecked: ['looks-good'],
  });
  await room.write('mark');
  expect(await room.call('room_run_gates')).toMatchObject({ verdict: 'passed' });
  const reader = await gateway.room({ role: 'reader', name: room.name });
  expect(await reader.call('room_run_gates')).toMatchObject({ verdict: 'none' });
  expect(await reader.call('room_run_gates', { role: 'engineer' })).toMatchObject({
    verdict: 'failed',
    gates: [{ status: 'refused' }, { status: 'refused' }],
  });
});

function buildLeadPolicy(deny) {
  const say = { description: 'x', run: 'echo {{a}} {{b}}', params: { a: { required: true }, b: {} } };
  return {
    tools: { say },
    capability_aliases: { SQL: 'database' },
    roles: { lead: { tools: ['*', 'role_*', 'command_*'], deny } },
  };
}

/** Starts a gateway, and connects as `lead`, a role that may create dynamic roles and presets. */
async function connectAsLead() {
  const gateway = await serve(buildLeadPolicy(['start']), {
    'tenants/acme/rooms/prod/roles/auditor/ROLE.md': 'Audit.',
  });
  const lead = await gateway.room({ role: 'lead' });
  const create = (args) =>
    lead.call('role_create', { name: 'helper', tools: ['say', 'sh'], capabilities: ['database'], ...args });
  return { gateway, lead, create };
}

test('a dynamic role works immediately in its own tenant, but cannot exceed its creator or reuse a name', async () => {
  const { gateway, lead, create } = await connectAsLead();
  expect(await create({ tools: ['start'] })).toMatchObject({ code: 'permission_denied' });
  expect(await create({ name: 'engineer' })).toMatchObject({ code: 'edit_conflict' });
  expect(await create({ name: 'auditor' })).toMatchObject({ code: 'edit_conflict' });
  expect(await create({ readOnly: true })).toMatchObject({ status: 'succeeded' });
  expect(await create()).toMatchObject({ code: 'edit_conflict' });
  expect((await lead.call('role_list', { capabilities: ['sql'] })).roles).toMatchObject([
    { name: 'helper', madeFrom: 'lead' },
  ]);
  await expect(gateway.room({ role: 'helper', tenant: 'other' })).rejects.toThrow();

  const helper = await gateway.room({ role: 'helper', name: lead.name });
  expect((await helper.sh('touch x')).stderr).toContain('Read-only');
});

test('a preset fixes a tool’s arguments for one room, and is lost together with its tool or role', async () => {
  const { gateway, lead, create } = await connectAsLead();
  await create({ readOnly: true });
  const helper = await gateway.room({ role: 'helper', name: lead.name });
  const preset = { name: 'greet', tool: 'say', arguments: { a: '{env:HOME}' } };
  expect(await lead.call('command_set', { ...preset, arguments: { c: 'x' } })).toMatchObject({
    code: 'invalid_arguments',
  });
  await lead.call('command_set', preset);
  expect(await lead.call('command_set', preset)).toMatchObject({ code: 'edit_conflict' });
  expect(await listToolNames(helper)).toContain('greet');
  expect(await listToolNames(await gateway.room({ role: 'lead' }))).not.toContain('greet');
  expect(await helper.call('greet', { b: 'you' })).toMatchObject({ stdout: '{env:HOME} you\n' });
  expect(await helper.call('greet', { a: 'other' })).toMatchObject({ code: 'invalid_arguments' });

  // Once the policy denies the tool to `lead`, the role and the preset that `lead` created lose it too.
  writeFiles(gateway.policyFolder, { 'policy.yaml': shellPolicy(buildLeadPolicy(['say'])) });
  await expect.poll(() => listToolNames(helper)).not.toContain('say');
  await expect((await gateway.room({ name: lead.name })).call('greet')).rejects.toThrow('Unknown tool');
  await lead.call('role_delete', { name: 'helper' });
  await expect(helper.sh('true')).rejects.toThrow();
});

function serveRolesWithSpaces() {
  const keeper = { tools: ['sh', 'room_close'], spaces: ['user', 'role'] };
  const policy = shellPolicy({
    sandbox: { disk: '4Mi' },
    roles: { keeper, other: { ...keeper, workspace: 'read-only' } },
  });
  return startTestGateway({
    policy: { ...policy, rooms: { retain: '1s' } },
    flags: ['--reconcile-interval', '200ms'],
  });
}

test('a space outlives its room, and belongs to one user or role of one tenant', async () => {
  const gateway = await serveRolesWithSpaces();
  const first = await gateway.room({ role: 'keeper' });
  await first.out('echo mine > /spaces/user/note; echo ours > /spaces/role/note');
  await first.call('room_close', { deleteWorkspace: true });

  const readNotesAs = async (who) =>
    (await (await gateway.room({ name: 'next', role: 'keeper', ...who })).sh('cat /spaces/*/note')).stdout;
  expect(await readNotesAs({})).toBe('ours\nmine\n');
  expect(await readNotesAs({ subject: 'another' })).toBe('ours\n');
  expect(await readNotesAs({ role: 'other' })).toBe('mine\n');
  expect(await readNotesAs({ tenant: 'other' })).toBe('');
});

test('a space counts towards the disk quota, even if the workspace is read-only', async () => {
  const gateway = await serveRolesWithSpaces();
  const fillScript = 'for n in 1 2; do head -c 3000000 /dev/zero > /spaces/user/$n; done; sleep 100';
  expect(await (await gateway.room({ role: 'other' })).sh(fillScript)).toMatchObject({
    code: 'quota_exceeded',
  });
});
