import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { startTestGateway, createTempDirectory } from '../support/fixtures.js';
import { createDirectoryWith } from '../support/files.js';
import { startUpstream } from '../support/servers/upstreams.js';

const SUITE = `${ROOT}node_modules/@modelcontextprotocol/conformance/dist/index.js`;
const PIXEL = Buffer.from(
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==',
  'base64',
);

test('every scenario of the MCP conformance suite passes, except those listed in docs/reference/http.md', async () => {
  const directory = createDirectoryWith({
    'policy.yaml': readFileSync(`${ROOT}test/support/conformance/policy.yaml`),
    'pixel.png': PIXEL,
  });
  const gateway = await startTestGateway({ flags: ['--policy', directory] });
  const room = await gateway.room();
  await room.wait((await room.call('test_simple_text')).operationId);
  const completion = await room.client.complete({
    ref: { type: 'ref/prompt', name: 'test_prompt_with_arguments' },
    argument: { name: 'arg1', value: 'Par' },
  });
  expect(completion.completion.values).toEqual(['paris', 'park']);

  // The suite cannot send a token, so this proxy adds one and changes nothing else.
  const proxy = await startUpstream(
    ({ method, url, headers }, response) => {
      const forwarded = request(
        gateway.url + url,
        { method, headers: { ...headers, authorization: `Bearer ${room.token}` } },
        (gatewayResponse) => {
          response.writeHead(gatewayResponse.statusCode, gatewayResponse.headers).flushHeaders();
          gatewayResponse.on('error', () => response.destroy()).pipe(response);
        },
      );
      response
        .on('close', () => forwarded.destroy())
        .req.pipe(forwarded.on('error', () => response.destroy()));
    },
    { address: '127.0.0.1' },
  );

  const args = [
    '--import',
    `${ROOT}test/support/conformance/glob-sync-shim.js`,
    SUITE,
    'server',
    '--suite',
    'all',
    '--url',
    `${proxy.url}/mcp`,
  ];
  const report = await new Promise((resolve) =>
    execFile(
      process.execPath,
      args,
      { cwd: createTempDirectory(), maxBuffer: 2 ** 26 },
      (_, stdout, stderr) => resolve(stdout + stderr),
    ),
  );
  const scenarios = [...report.matchAll(/ ([\w-]+): \d+ passed, (\d+) failed$/gm)].filter(
    ([, name]) => name !== 'Total',
  );
  const section = readFileSync(`${ROOT}docs/reference/http.md`, 'utf8')
    .split('### Conformance')[1]
    .split('\n## ')[0];
  const documentedFailures = section
    .split('\n')
    .flatMap((line) => (line.startsWith('| `') ? line.split('|')[1].match(/[\w-]+/g) : []));
  expect(scenarios.length, report).toBeGreaterThan(30);
  expect(scenarios.flatMap(([, name, failed]) => (failed > 0 ? name : [])).sort()).toEqual(
    documentedFailures.sort(),
  );
});
