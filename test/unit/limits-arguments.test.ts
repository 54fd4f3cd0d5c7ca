import { expect, test } from 'vitest';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { createToolFinder } from '../../src/tools/tool-registry.ts';
import { MIB } from '../support/fixtures.js';
import { compileTestCommand, parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { fillerText } from '../support/stubs.js';

const KIB = 1024;
const arrayOfLength = (length) => Array(length).fill('a');
const textOfBytes = (length) => 'é'.repeat(length >> 1) + fillerText(length % 2);
const identity = (n) => n;
const refusalContaining = (message) =>
  expect.objectContaining({ code: 'invalid_arguments', message: expect.stringContaining(message) });

test.each([
  ['the size of a value', 127 * KIB, (n) => [textOfBytes(n)], '127 KiB'],
  ['the length of an array', 4096, arrayOfLength, '4096 items'],
  [
    'the total size of all values',
    256 * KIB,
    (n) => [fillerText(100 * KIB), fillerText(100 * KIB), textOfBytes(n - 200 * KIB)],
    '256 KiB',
  ],
])('in a command’s arguments, %s may be %d, and one more is refused', (_, limit, createValue, message) => {
  const command = compileTestCommand({ run: 'x {{a}}', params: { a: { type: 'array' } } });
  const bind = (n) => bindVariants(command, { a: createValue(n) })[0].invocation.argv.slice(1);
  expect(bind(limit)).toEqual(createValue(limit));
  expect(() => bind(limit + 1)).toThrow(refusalContaining(message));
});

const { policy } = parseTestPolicy({
  version: 1,
  tools: { cat: { description: 'x', run: 'cat', params: { a: { stdin: true } } } },
  roles: { all: { tools: ['*'] } },
});
const role = policy.roles.get('all');
const definitions = { store: { add: () => Promise.resolve() } };
const findTool = createToolFinder({ rooms: {}, store: {}, definitions, events: { publish() {} } });
const EDIT = { oldText: 'a', newText: 'b' };
const REQUIRED = {
  workspace_read: { path: 'a' },
  workspace_edit: { path: 'a' },
  workspace_search: { pattern: 'a' },
  operation_output: { operationId: 'a' },
  channel_post: { text: 'a' },
  room_set_status: { status: 'a' },
  memory_publish: { title: 'a', text: 'a' },
  memory_search: { query: 'a' },
  role_create: { name: 'a', tools: [] },
  command_set: { name: 'a', tool: 'cat' },
};
const bind = (name, args) => findTool(policy, name).bind({ ...REQUIRED[name], ...args }, role);

test.each([
  ['workspace_read', 'path', 4096, fillerText],
  ['workspace_read', 'maxBytes', 8 * MIB, identity],
  ['workspace_edit', 'edits', 100, (n) => Array(n).fill(EDIT)],
  ['workspace_list', 'limit', 5000, identity],
  ['workspace_search', 'pattern', 1000, fillerText],
  ['workspace_search', 'glob', 200, fillerText],
  ['workspace_search', 'limit', 2000, identity],
  ['operation_status', 'operationId', 64, arrayOfLength],
  ['operation_cancel', 'operationId', 64, arrayOfLength],
  ['operation_wait', 'operationId', 64, arrayOfLength],
  ['operation_output', 'maxBytes', 4 * MIB, identity],
  ['operation_wait', 'timeoutSeconds', 3600, identity],
  ['channel_read', 'waitSeconds', 3600, identity],
  ['bundle_list', 'query', 256, fillerText],
  ['channel_post', 'text', 32 * KIB, textOfBytes],
  ['channel_post', 'to', 256, fillerText],
  ['channel_post', 'type', 63, fillerText],
  ['channel_read', 'limit', 200, identity],
  ['room_set_status', 'status', 63, fillerText],
  ['room_set_status', 'message', 1000, fillerText],
  ['memory_publish', 'title', 200, fillerText],
  ['memory_publish', 'text', 16 * KIB, textOfBytes],
  ['memory_publish', 'tags', 16, arrayOfLength],
  ['memory_publish', 'tags', 63, (n) => [fillerText(n)]],
  ['memory_search', 'query', 1000, fillerText],
  ['memory_search', 'limit', 50, identity],
  ['role_list', 'capabilities', 32, arrayOfLength],
  ['role_create', 'capabilities', 32, arrayOfLength],
  ['role_create', 'capabilities', 64, (n) => [fillerText(n)]],
  ['role_create', 'tools', 500, arrayOfLength],
  ['role_create', 'tools', 128, (n) => [fillerText(n)]],
  ['role_create', 'name', 63, fillerText],
  ['role_create', 'description', 1000, fillerText],
  ['role_create', 'prompt', 16 * KIB, textOfBytes],
  ['user_set_prompt', 'text', 16 * KIB, textOfBytes],
  ['command_set', 'name', 128, fillerText],
  ['command_set', 'description', 1000, fillerText],
])('%s accepts %s up to a limit of %d, and refuses one more', (name, key, limit, createValue) => {
  expect(bind(name, { [key]: createValue(limit) }).kind).toBe('action');
  expect(() => bind(name, { [key]: createValue(limit + 1) })).toThrow(refusalContaining(`"${key}`));
});

test('a preset’s arguments may have at most 16 KiB as JSON', async () => {
  const save = (n) =>
    bind('command_set', { arguments: { a: textOfBytes(n - '{"a":""}'.length) } }).run({
      caller: { policy, role },
      redactor: Redactor.NONE,
    });
  expect((await save(16 * KIB)).data.status).toBe('succeeded');
  await expect(save(16 * KIB + 1)).rejects.toThrow(refusalContaining('16 KiB'));
});

test('operation_output refuses a maxBytes below 1 KiB', () => {
  expect(bind('operation_output', { maxBytes: KIB }).kind).toBe('action');
  expect(() => bind('operation_output', { maxBytes: KIB - 1 })).toThrow(refusalContaining('"maxBytes'));
});

test.each([
  ['a command’s unknown arguments', (keys) => bind('cat', Object.fromEntries(keys.map((key) => [key, 1])))],
  [
    'a built-in tool’s invalid arguments',
    (keys) => bind('memory_publish', { tags: keys.map((key) => `!${key}`) }),
  ],
])('a refusal lists only the first 10 of %s', (_, bindInvalid) => {
  const eleven = Array.from({ length: 11 }, (_, at) => `key.${at}`);
  expect(() => bindInvalid(eleven)).toThrow(/^(?![^]*\.10")[^]*\.9"/);
});
