import { expect, test } from 'vitest';
import { ownGateway } from '../support/fixtures.js';
import { folderWith, writeFiles } from '../support/folders.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy } from '../support/policies.js';

const namesIn = async ({ client }) =>
  (await client.listTools(undefined, { cacheMode: 'bypass' })).tools.map(({ name }) => name);

async function serve(policy, files) {
  const folder = folderWith({ 'policy.yaml': shellPolicy(policy), ...files });
  return Object.assign(await ownGateway({ flags: ['--policy', folder] }), { policyFolder: folder });
}

test('a role’s folder is served without a restart, with its prompt, settings and skills, beside a broken one', async () => {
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
  await expect.poll(() => gateway.room({ role: 'host' }).then(namesIn, () => [])).toContain('skill_read');
  expect(await warroom(['check', gateway.policyFolder])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('The role "broken" is left out'),
  });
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
    expect((await room.client.readResource({ uri: 'skill://greet/bin/hello' })).contents[0].text).toContain(
      'echo hello',
    );
    expect(await room.call('skill_read', { skill: 'greet' })).toMatchObject({
      files: ['SKILL.md', 'bin/hello', 'empty'],
    });
    expect(await room.call('skill_read', { skill: 'hidden' })).toMatchObject({ code: 'not_found' });
    expect(await room.out('ls ~/skills; ~/skills/greet/bin/hello')).toBe('greet\nhello\n');
  }
  expect((await gateway.room({ role: 'host', subject: 'another' })).client.getInstructions()).not.toContain(
    'French',
  );
});

test('gates give one verdict, wait past a tool’s own wait, and need no second slot', async () => {
  const gate = (script) => ({ description: 'x', script, wait: 0 });
  const tools = { slow: gate('sleep 1.5'), marked: gate('ls mark'), theirs: gate('true') };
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

test('a made role and a preset work at once, take no name, and shrink with the policy', async () => {
  const say = { description: 'x', run: 'echo {{a}} {{b}}', params: { a: { required: true }, b: {} } };
  const policy = (deny) => ({
    tools: { say },
    capability_aliases: { SQL: 'database' },
    roles: { lead: { tools: ['*', 'role_*', 'command_*'], deny } },
  });
  const gateway = await serve(policy(['start']), {
    'tenants/acme/rooms/prod/roles/auditor/ROLE.md': 'Audit.',
  });
  const lead = await gateway.room({ role: 'lead' });
  const create = (args) =>
    lead.call('role_create', { name: 'helper', tools: ['say', 'sh'], capabilities: ['database'], ...args });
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
  const preset = { name: 'greet', tool: 'say', arguments: { a: '{env:HOME}' } };
  expect(await lead.call('command_set', { ...preset, arguments: { c: 'x' } })).toMatchObject({
    code: 'invalid_arguments',
  });
  await lead.call('command_set', preset);
  expect(await lead.call('command_set', preset)).toMatchObject({ code: 'edit_conflict' });
  expect(await namesIn(helper)).toContain('greet');
  expect(await namesIn(await gateway.room({ role: 'lead' }))).not.toContain('greet');
  expect(await helper.call('greet', { b: 'you' })).toMatchObject({ stdout: '{env:HOME} you\n' });
  expect(await helper.call('greet', { a: 'other' })).toMatchObject({ code: 'invalid_arguments' });

  writeFiles(gateway.policyFolder, { 'policy.yaml': shellPolicy(policy(['say'])) });
  await expect.poll(() => namesIn(helper)).not.toContain('say');
  await expect((await gateway.room({ name: lead.name })).call('greet')).rejects.toThrow('Unknown tool');
  await lead.call('role_delete', { name: 'helper' });
  await expect(helper.sh('true')).rejects.toThrow();
});

test('spaces outlive a room, belong to one user or role of one tenant, and count towards the disk', async () => {
  const keeper = { tools: ['sh', 'room_close'], spaces: ['user', 'role'] };
  const policy = shellPolicy({
    sandbox: { disk: '4Mi' },
    roles: { keeper, other: { ...keeper, workspace: 'read-only' } },
  });
  const gateway = await ownGateway({
    policy: { ...policy, rooms: { retain: '1s' } },
    flags: ['--reconcile-interval', '200ms'],
  });
  const first = await gateway.room({ role: 'keeper' });
  await first.out('echo mine > /spaces/user/note; echo ours > /spaces/role/note');
  await first.call('room_close', { deleteWorkspace: true });

  const seenBy = async (who) =>
    (await (await gateway.room({ name: 'next', role: 'keeper', ...who })).sh('cat /spaces/*/note')).stdout;
  expect(await seenBy({})).toBe('ours\nmine\n');
  expect(await seenBy({ subject: 'another' })).toBe('ours\n');
  expect(await seenBy({ role: 'other' })).toBe('mine\n');
  expect(await seenBy({ tenant: 'other' })).toBe('');
  const filling = 'for n in 1 2; do head -c 3000000 /dev/zero > /spaces/user/$n; done; sleep 100';
  expect(await (await gateway.room({ role: 'other' })).sh(filling)).toMatchObject({ code: 'quota_exceeded' });
});
