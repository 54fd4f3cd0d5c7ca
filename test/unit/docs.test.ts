import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Command } from 'commander';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { addServeOptions } from '../../src/cli/serve/serve-options.ts';
import { BUILT_IN_TOOL_NAMES } from '../../src/policy/built-in-tools.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../src/policy/references/environment.ts';
import { loadPolicyFromBytes } from '../../src/policy/load-policy.ts';
import { createMetrics } from '../../src/telemetry/metrics.ts';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const readPage = (page) => readFileSync(join(ROOT, page), 'utf8');
const listAnchors = (page) =>
  [...readPage(page).matchAll(/^#+ (.+)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w ]/g, '')
      .replaceAll(' ', '-'),
  );

test('every policy in the docs loads without a warning', async () => {
  const examples = PAGES.flatMap((page) =>
    [...readPage(page).matchAll(/^```yaml\n([^]*?)^```/gm)].map(([, text]) => text),
  );
  expect(examples).not.toEqual([]);
  for (const text of examples)
    expect(
      (await loadPolicyFromBytes('example', Buffer.from(text), PLACEHOLDER_ENVIRONMENT)).warnings,
    ).toEqual([]);
});

test.each(PAGES)('every link in %s has an existing target', (page) => {
  const broken = [...readPage(page).matchAll(/\]\(([^)#]*)(?:#([^)]+))?\)/g)].filter(([, path, anchor]) => {
    const target = path ? join(dirname(page), path) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !listAnchors(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

const findUndocumented = (names, ...pages) =>
  names.filter((name) => !pages.map(readPage).join().includes(`\`${name}\``));

test('every flag of serve is documented', () => {
  const flags = addServeOptions(new Command()).options.map(({ long }) => long);
  expect(findUndocumented(flags, 'docs/cli.md')).toEqual([]);
});

test('every built-in tool is documented', () => {
  const pages = ['tools', 'servers', 'roles', 'teamwork'].map((name) => `docs/${name}.md`);
  expect(findUndocumented(BUILT_IN_TOOL_NAMES, ...pages)).toEqual([]);
});

test('every metric is documented', async () => {
  const metrics = [...(await createMetrics().scrape()).matchAll(/^# TYPE (warroom_\w+)/gm)].map(
    ([, name]) => name,
  );
  expect(metrics).not.toEqual([]);
  expect(findUndocumented(metrics, 'docs/operating.md')).toEqual([]);
});
