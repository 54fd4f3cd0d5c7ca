// Set WARROOM_FUZZ_SECONDS to run each test for that long with a random seed. By default, the seed and the number of
// runs are fixed, so that CI is reproducible.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { ROOT } from '../../scripts/setup/shell.js';
import { WarroomError } from '../../src/errors.ts';
import { importConfig } from '../../src/importers/import-config.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../src/policy/references/environment.ts';
import { loadPolicyFromBytes } from '../../src/policy/load-policy.ts';
import { encodeFrame, FrameDecoder, FrameType, WireError } from '../../src/wire/frames.ts';
import { createDirectoryWith } from '../support/files.js';
import { REFERENCED_FILES, IMPORT_SAMPLES } from '../support/policy/import-samples.js';

const SECONDS = Number(process.env.WARROOM_FUZZ_SECONDS ?? 0);
const FUZZ_OPTIONS = SECONDS
  ? { numRuns: 1e9, interruptAfterTimeLimit: SECONDS * 1000 }
  : { seed: 1, numRuns: 400 };
const TIMEOUT_MS = 180_000 + SECONDS * 1000;

const TRICKY_STRINGS = [
  '',
  ' ',
  '*',
  '{{x}}',
  '{{',
  '{env:',
  '${vault:a/b}',
  '__proto__',
  'constructor',
  '../x',
  '\0',
  '\ud800',
  '"',
  '$(',
  '<<x>>',
  '[',
  '(',
  '!',
  'a__*',
  '@skill://x',
  'default',
];
const values = fc.oneof(
  fc.constantFrom(...TRICKY_STRINGS, null, true, 0, -1, 1e308, [], {}),
  fc.string(),
  fc.jsonValue({ maxDepth: 2 }),
  fc.array(fc.constantFrom(...TRICKY_STRINGS), { maxLength: 3 }),
);
const edits = fc.array(
  fc.tuple(fc.nat(), fc.constantFrom('replace', 'replace', 'delete', 'rename', 'append'), values),
  { minLength: 1, maxLength: 3 },
);
const byteEdits = fc.array(fc.tuple(fc.nat(), fc.nat(4), fc.uint8Array({ maxLength: 4 })), { maxLength: 3 });

const listEntries = (value) =>
  typeof value === 'object' && value
    ? Object.keys(value).flatMap((key) => [[value, key], ...listEntries(value[key])])
    : [];

function applyEdits(original, changes) {
  const copy = JSON.parse(JSON.stringify(original));
  for (const [at, kind, value] of changes) {
    const entries = listEntries(copy);
    const [parent, key] = entries[at % entries.length] ?? [{}, 'a'];
    const old = parent[key];
    if (kind === 'delete' || kind === 'rename') delete parent[key];
    const newValue =
      kind === 'rename'
        ? old
        : kind === 'append' && typeof old === 'string'
          ? old + JSON.stringify(value).slice(1, -1)
          : structuredClone(value);
    if (kind !== 'delete')
      Object.defineProperty(parent, kind === 'rename' && typeof value === 'string' ? value : key, {
        value: newValue,
        enumerable: true,
        writable: true,
        configurable: true,
      });
  }
  return copy;
}

const applyByteEdits = (bytes, changes) =>
  changes.reduce(
    (all, [at, cut, added]) =>
      Buffer.concat([all.subarray(0, at % all.length), added, all.subarray((at % all.length) + cut)]),
    bytes,
  );
const ignoreWarroomError = (error) => (error instanceof WarroomError ? undefined : Promise.reject(error));

test(
  'the frame decoder returns frames or throws a WireError, however a stream is corrupted',
  { timeout: TIMEOUT_MS },
  () => {
    const frames = fc.array(
      fc.tuple(fc.constantFrom(...Object.values(FrameType)), fc.nat(1000), fc.uint8Array({ maxLength: 200 })),
      { minLength: 1 },
    );
    const property = fc.property(
      frames,
      byteEdits,
      fc.integer({ min: 1, max: 64 }),
      fc.constantFrom('skip', 'fail'),
      (sent, changes, step, onDamage) => {
        const stream = applyByteEdits(Buffer.concat(sent.map((frame) => encodeFrame(...frame))), changes);
        const decoder = new FrameDecoder(onDamage);
        let decoded = 0;
        try {
          for (let at = 0; at < stream.length; at += step)
            for (const { payload } of decoder.push(stream.subarray(at, at + step))) decoded += payload.length;
        } catch (error) {
          expect(error).toBeInstanceOf(WireError);
        }
        expect(decoded).toBeLessThanOrEqual(stream.length);
      },
    );
    fc.assert(property, FUZZ_OPTIONS);
  },
);

test('the policy loader returns a policy or throws a WarroomError', { timeout: TIMEOUT_MS }, async () => {
  const pages = ['policy', 'secrets-and-network', 'upstream-servers', 'channels-and-webhooks'].map((name) =>
    readFileSync(`${ROOT}docs/reference/${name}.md`, 'utf8'),
  );
  const seeds = pages.flatMap((page) =>
    [...page.matchAll(/```yaml\n([^]*?)```/g)].map(([, text]) => ({ version: 1, ...parse(text) })),
  );
  const file = join(createDirectoryWith({}), 'policy.yaml');
  let loaded = 0;
  const property = fc.asyncProperty(
    fc.constantFrom(...seeds),
    edits,
    fc.oneof(fc.constant([]), byteEdits),
    async (seed, changes, byteChanges) => {
      const bytes = applyByteEdits(Buffer.from(stringify(applyEdits(seed, changes))), byteChanges);
      if (await loadPolicyFromBytes(file, bytes, PLACEHOLDER_ENVIRONMENT).catch(ignoreWarroomError)) loaded++;
    },
  );
  await fc.assert(property, FUZZ_OPTIONS);
  expect(loaded).toBeGreaterThan(0);
});

test(
  'an importer returns a policy that loads or throws a WarroomError',
  { timeout: TIMEOUT_MS },
  async () => {
    const servers = {
      a: { command: 'x', args: ['${A}'], env: { B: 'b' } },
      b: { url: 'https://example.com', headers: { C: 'c' } },
    };
    const seeds = [
      ...Object.values(IMPORT_SAMPLES),
      { file: 'a.json', config: { mcpServers: servers } },
      { file: 'a.json', config: { mcp: servers } },
    ];
    const directory = createDirectoryWith(REFERENCED_FILES);
    let imported = 0;
    const property = fc.asyncProperty(fc.constantFrom(...seeds), edits, async ({ file, config }, changes) => {
      writeFileSync(join(directory, file), JSON.stringify(applyEdits(config, changes)));
      const result = await importConfig(join(directory, file), { program: 'show' }).catch(ignoreWarroomError);
      if (
        result &&
        (await loadPolicyFromBytes('imported', Buffer.from(result.text), PLACEHOLDER_ENVIRONMENT))
      )
        imported++;
    });
    await fc.assert(property, FUZZ_OPTIONS);
    expect(imported).toBeGreaterThan(0);
  },
);
