import { expect, test } from 'vitest';
import { parseContentBlocks } from '../../src/calls/output/content-blocks.ts';
import { listPolicyResources, readPolicyResource } from '../../src/mcp/resources/policy-resources.ts';
import { downgradeResult } from '../../src/mcp/tool-calls/downgrade-result.ts';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { parseResourceArguments } from '../../src/policy/content/tool-resource.ts';
import { createDirectoryWith } from '../support/files.js';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';

const log = {
  description: 'x',
  run: 'log',
  params: { path: { required: true }, count: { type: 'integer' } },
};
const policyWith = (resource, role) => ({
  version: 1,
  tools: { log },
  resources: { r: { tool: 'log', uri: 'git://log/{+path}', ...resource } },
  roles: { a: { tools: ['*'], resources: ['r'], ...role } },
});

test.for([
  ['git://a.b/7/x%20y/z', { count: 7, path: 'x y/z' }],
  ['git://a.b/many/7', { count: 'many', path: '7' }],
  ['git://aXb/7/x', undefined],
  ['git://a.b/7/', undefined],
  ['git://a.b/7/%E0', undefined],
])('the URI %s is parsed into the arguments %j', ([uri, args]) => {
  const { roles } = parseTestPolicy(policyWith({ uri: 'git://a.b/{count}/{+path}' })).policy;
  expect(parseResourceArguments(uri, roles.get('a').resources.get('r'))).toEqual(args);
});

test.for([
  [{ tool: 'lgo' }, 'no command "lgo"'],
  [{ uri: 'git://{pth}' }, 'log has no parameter "pth"'],
  [{ uri: 'git://{?path}' }, 'Write a variable as'],
  [{ uri: 'git://log' }, '"path" is required'],
  [{ arguments: { path: 'a' } }, 'given twice'],
  [{ arguments: { count: 'a' } }, 'whole number'],
  [{ text: 'a' }, 'only one of'],
  [{ tool: undefined, text: 'a', arguments: {} }, 'Only a resource with a "tool"'],
])('the resource %j is a policy error', ([resource, message]) => {
  expect(() => parseTestPolicy(policyWith(resource))).toThrow(message);
});

test('a resource is not listed for a role that lacks its command, and the policy has a warning', () => {
  const { policy, warnings } = parseTestPolicy(policyWith({}, { deny: ['log'] }));
  expect(warnings).toMatchObject([{ message: expect.stringContaining('does not have log') }]);
  expect(listPolicyResources(policy.roles.get('a'))).toEqual({ resources: [], templates: [] });
});

test('a layer that removes a command removes its resource in that layer only', async () => {
  const { policies } = await loadPolicy(
    createDirectoryWith({
      'policy.yaml': JSON.stringify(policyWith()),
      'tenants/acme/policy.yaml': 'tools: { log: null }',
    }),
    {},
  );
  const listTemplates = (tenant) =>
    listPolicyResources(policies.resolve({ tenant, name: 'x' }).roles.get('a')).templates;
  expect(listTemplates('acme')).toEqual([]);
  expect(listTemplates('other')).toMatchObject([{ uriTemplate: 'git://log/{+path}' }]);
});

test('a URI is matched against templates only if it has at most 8,192 characters', async () => {
  const role = parseTestPolicy(policyWith()).policy.roles.get('a');
  const dispatcher = { call: () => Promise.reject(new Error('called')) };
  const read = (length) => readPolicyResource(dispatcher, { role }, 'git://log/'.padEnd(length, 'a'), {});
  await expect(read(8192)).rejects.toThrow('called');
  expect(await read(8193)).toBeUndefined();
});

test('an output may have 64 content blocks, and their unknown keys are dropped', () => {
  const blocks = (length) => Array(length).fill({ type: 'text', text: 'a', _meta: { forged: true } });
  expect(parseContentBlocks(blocks(64))).toEqual(Array(64).fill({ type: 'text', text: 'a' }));
  expect(parseContentBlocks(blocks(65))).toContain('more than 64');
});

test('an image block must have valid base64 data, which may be 8 MiB long', () => {
  expect(parseContentBlocks([{ type: 'image', mimeType: 'image/png', data: '!' }])).toContain('at 0.data');
  const largest = { type: 'image', mimeType: 'image/png', data: 'AAAA'.repeat(2 ** 21) };
  expect(parseContentBlocks([largest])).toHaveLength(1);
});

test('a resource block may have a URI of 2,048 characters and a MIME type of 256', () => {
  const parseResource = (uri, mimeType) =>
    parseContentBlocks([{ type: 'resource', resource: { uri, mimeType, text: '' } }]);
  expect(parseResource('a:'.padEnd(2048, 'b'), 'c'.repeat(256))).toHaveLength(1);
  expect(parseResource('a:'.padEnd(2049, 'b'))).toContain('at 0.resource');
  expect(parseResource('a:b', 'c'.repeat(257))).toContain('at 0.resource');
});

test.for([
  ['2024-11-05', ['text', 'resource']],
  [undefined, ['text', 'audio']],
  ['2025-06-18', ['resource_link', 'audio']],
])('a client of MCP revision %s receives a resource link and audio as %j', ([revision, types]) => {
  const content = [
    { type: 'resource_link', name: 'a', uri: 'b://c' },
    { type: 'audio', mimeType: 'audio/wav', data: 'AA==' },
  ];
  expect(downgradeResult({ content }, revision).content.map(({ type }) => type)).toEqual(types);
});
