import { expect, test } from 'vitest';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { createToolRegistry } from '../../src/tools/tool-registry.ts';
import { MIB } from '../support/fixtures.js';
import { commandOf, load } from '../support/policy-text.js';
import { x } from '../support/stand-ins.js';

const KIB = 1024;
const list = (length) => Array(length).fill('a');
const bytes = (length) => 'é'.repeat(length >> 1) + x(length % 2);
const number = (n) => n;
const refusal = (words) =>
  expect.objectContaining({ code: 'invalid_arguments', message: expect.stringContaining(words) });

test.each([
  ['the size of a value', 127 * KIB, (n) => [bytes(n)], '127 KiB'],
  ['the length of an array', 4096, list, '4096 items'],
  [
    'the total size of all values',
    256 * KIB,
    (n) => [x(100 * KIB), x(100 * KIB), bytes(n - 200 * KIB)],
    '256 KiB',
  ],
])('in a command’s arguments, %s may be %d, and one more is refused', (_, limit, make, words) => {
  const command = commandOf({ run: 'x {{a}}', params: { a: { type: 'array' } } });
  const bind = (n) => bindVariants(command, { a: make(n) })[0].invocation.argv.slice(1);
  expect(bind(limit)).toEqual(make(limit));
  expect(() => bind(limit + 1)).toThrow(refusal(words));
});

const { policy } = load({
  version: 1,
  tools: { cat: { description: 'x', run: 'cat', params: { a: { stdin: true } } } },
  roles: { all: { tools: ['*'] } },
});
const role = policy.roles.get('all');
const definitions = { store: { add: () => Promise.resolve() } };
const find = createToolRegistry({ rooms: {}, store: {}, definitions, events: { publish() {} } });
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
const bind = (name, args) => find(policy, name).bind({ ...REQUIRED[name], ...args }, role);

test.each([
  ['workspace_read', 'path', 4096, x],
  ['workspace_read', 'maxBytes', 8 * MIB, number],
  ['workspace_edit', 'edits', 100, (n) => Array(n).fill(EDIT)],
  ['workspace_list', 'limit', 5000, number],
  ['workspace_search', 'pattern', 1000, x],
  ['workspace_search', 'glob', 200, x],
  ['workspace_search', 'limit', 2000, number],
  ['operation_status', 'operationId', 64, list],
  ['operation_cancel', 'operationId', 64, list],
  ['operation_wait', 'operationId', 64, list],
  ['operation_output', 'maxBytes', 4 * MIB, number],
  ['operation_wait', 'timeoutSeconds', 3600, number],
  ['channel_read', 'waitSeconds', 3600, number],
  ['bundle_list', 'query', 256, x],
  ['channel_post', 'text', 32 * KIB, bytes],
  ['channel_post', 'to', 256, x],
  ['channel_post', 'type', 63, x],
  ['channel_read', 'limit', 200, number],
  ['room_set_status', 'status', 63, x],
  ['room_set_status', 'message', 1000, x],
  ['memory_publish', 'title', 200, x],
  ['memory_publish', 'text', 16 * KIB, bytes],
  ['memory_publish', 'tags', 16, list],
  ['memory_publish', 'tags', 63, (n) => [x(n)]],
  ['memory_search', 'query', 1000, x],
  ['memory_search', 'limit', 50, number],
  ['role_list', 'capabilities', 32, list],
  ['role_create', 'capabilities', 32, list],
  ['role_create', 'capabilities', 64, (n) => [x(n)]],
  ['role_create', 'tools', 500, list],
  ['role_create', 'tools', 128, (n) => [x(n)]],
  ['role_create', 'name', 63, x],
  ['role_create', 'description', 1000, x],
  ['role_create', 'prompt', 16 * KIB, bytes],
  ['user_set_prompt', 'text', 16 * KIB, bytes],
  ['command_set', 'name', 128, x],
  ['command_set', 'description', 1000, x],
])('%s accepts %s up to a limit of %d, and refuses one more', (name, key, limit, make) => {
  expect(bind(name, { [key]: make(limit) }).kind).toBe('action');
  expect(() => bind(name, { [key]: make(limit + 1) })).toThrow(refusal(`"${key}`));
});

test('a preset’s arguments may have at most 16 KiB as JSON', async () => {
  const save = (n) =>
    bind('command_set', { arguments: { a: bytes(n - '{"a":""}'.length) } }).run({
      caller: { policy, role },
      redactor: Redactor.NONE,
    });
  expect((await save(16 * KIB)).data.status).toBe('succeeded');
  await expect(save(16 * KIB + 1)).rejects.toThrow(refusal('16 KiB'));
});

test('operation_output refuses a maxBytes below 1 KiB', () => {
  expect(bind('operation_output', { maxBytes: KIB }).kind).toBe('action');
  expect(() => bind('operation_output', { maxBytes: KIB - 1 })).toThrow(refusal('"maxBytes'));
});

test.each([
  ['a command’s unknown arguments', (keys) => bind('cat', Object.fromEntries(keys.map((key) => [key, 1])))],
  [
    'a built-in tool’s invalid arguments',
    (keys) => bind('memory_publish', { tags: keys.map((key) => `!${key}`) }),
  ],
])('a refusal lists only the first 10 of %s', (_, refused) => {
  const eleven = Array.from({ length: 11 }, (_, at) => `key.${at}`);
  expect(() => refused(eleven)).toThrow(/^(?![^]*\.10")[^]*\.9"/);
});
