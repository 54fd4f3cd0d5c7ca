// Set WARROOM_FUZZ_SECONDS to run each test for that long with a random seed. By default, the seed and the number of
// runs are fixed, so that CI is reproducible.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { ROOT } from '../../scripts/setup/shell.js';
import { WarroomError } from '../../src/errors.ts';
import { importConfig } from '../../src/importers/index.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../src/policy/references/environment.ts';
import { loadPolicyFromBytes } from '../../src/policy/load-policy.ts';
import { encodeFrame, FrameDecoder, FrameType, WireError } from '../../src/wire/frames.ts';
import { folderWith } from '../support/folders.js';
import { BESIDE, FOREIGN } from '../support/foreign-configs.js';

const SECONDS = Number(process.env.WARROOM_FUZZ_SECONDS ?? 0);
const BUDGET = SECONDS
  ? { numRuns: 1e9, interruptAfterTimeLimit: SECONDS * 1000 }
  : { seed: 1, numRuns: 400 };
const PATIENCE = 180_000 + SECONDS * 1000;

const AWKWARD = [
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
  fc.constantFrom(...AWKWARD, null, true, 0, -1, 1e308, [], {}),
  fc.string(),
  fc.jsonValue({ maxDepth: 2 }),
  fc.array(fc.constantFrom(...AWKWARD), { maxLength: 3 }),
);
const edits = fc.array(
  fc.tuple(fc.nat(), fc.constantFrom('replace', 'replace', 'delete', 'rename', 'append'), values),
  { minLength: 1, maxLength: 3 },
);
const scribbles = fc.array(fc.tuple(fc.nat(), fc.nat(4), fc.uint8Array({ maxLength: 4 })), { maxLength: 3 });

const placesIn = (value) =>
  typeof value === 'object' && value
    ? Object.keys(value).flatMap((key) => [[value, key], ...placesIn(value[key])])
    : [];

function edited(original, changes) {
  const copy = JSON.parse(JSON.stringify(original));
  for (const [at, how, value] of changes) {
    const places = placesIn(copy);
    const [parent, key] = places[at % places.length] ?? [{}, 'a'];
    const old = parent[key];
    if (how === 'delete' || how === 'rename') delete parent[key];
    const fresh =
      how === 'rename'
        ? old
        : how === 'append' && typeof old === 'string'
          ? old + JSON.stringify(value).slice(1, -1)
          : structuredClone(value);
    if (how !== 'delete')
      Object.defineProperty(parent, how === 'rename' && typeof value === 'string' ? value : key, {
        value: fresh,
        enumerable: true,
        writable: true,
        configurable: true,
      });
  }
  return copy;
}

const scribbled = (bytes, changes) =>
  changes.reduce(
    (all, [at, cut, added]) =>
      Buffer.concat([all.subarray(0, at % all.length), added, all.subarray((at % all.length) + cut)]),
    bytes,
  );
const unlessClear = (error) => (error instanceof WarroomError ? undefined : Promise.reject(error));

test(
  'the frame decoder returns frames or throws a WireError, however a stream is corrupted',
  { timeout: PATIENCE },
  () => {
    const frames = fc.array(
      fc.tuple(fc.constantFrom(...Object.values(FrameType)), fc.nat(1000), fc.uint8Array({ maxLength: 200 })),
      { minLength: 1 },
    );
    const property = fc.property(
      frames,
      scribbles,
      fc.integer({ min: 1, max: 64 }),
      fc.constantFrom('skip', 'fail'),
      (sent, changes, step, onDamage) => {
        const stream = scribbled(Buffer.concat(sent.map((frame) => encodeFrame(...frame))), changes);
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
    fc.assert(property, BUDGET);
  },
);

test('the policy loader returns a policy or throws a WarroomError', { timeout: PATIENCE }, async () => {
  const pages = ['policy', 'outside', 'servers', 'roles', 'teamwork'].map((name) =>
    readFileSync(`${ROOT}docs/${name}.md`, 'utf8'),
  );
  const seeds = pages.flatMap((page) =>
    [...page.matchAll(/```yaml\n([^]*?)```/g)].map(([, text]) => ({ version: 1, ...parse(text) })),
  );
  const file = join(folderWith({}), 'policy.yaml');
  let loaded = 0;
  const property = fc.asyncProperty(
    fc.constantFrom(...seeds),
    edits,
    fc.oneof(fc.constant([]), scribbles),
    async (seed, changes, marks) => {
      const bytes = scribbled(Buffer.from(stringify(edited(seed, changes))), marks);
      if (await loadPolicyFromBytes(file, bytes, PLACEHOLDER_ENVIRONMENT).catch(unlessClear)) loaded++;
    },
  );
  await fc.assert(property, BUDGET);
  expect(loaded).toBeGreaterThan(0);
});

test('an importer returns a policy that loads or throws a WarroomError', { timeout: PATIENCE }, async () => {
  const servers = {
    a: { command: 'x', args: ['${A}'], env: { B: 'b' } },
    b: { url: 'https://example.com', headers: { C: 'c' } },
  };
  const seeds = [
    ...Object.values(FOREIGN),
    { file: 'a.json', config: { mcpServers: servers } },
    { file: 'a.json', config: { mcp: servers } },
  ];
  const folder = folderWith(BESIDE);
  let imported = 0;
  const property = fc.asyncProperty(fc.constantFrom(...seeds), edits, async ({ file, config }, changes) => {
    writeFileSync(join(folder, file), JSON.stringify(edited(config, changes)));
    const result = await importConfig(join(folder, file), { program: 'show' }).catch(unlessClear);
    if (result && (await loadPolicyFromBytes('imported', Buffer.from(result.text), PLACEHOLDER_ENVIRONMENT)))
      imported++;
  });
  await fc.assert(property, BUDGET);
  expect(imported).toBeGreaterThan(0);
});
