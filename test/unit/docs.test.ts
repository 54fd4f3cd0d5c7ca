import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Command } from 'commander';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { addServeOptions } from '../../src/cli/serve/serve-options.ts';
import { BUILT_IN_TOOL_NAMES } from '../../src/policy/built-in-tools.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../src/policy/references/environment.ts';
import { loadPolicyFromBytes } from '../../src/policy/load-policy.ts';
import { createMetrics } from '../../src/telemetry/metrics.ts';
import { copyProject } from '../support/project-copy.js';

const listPages = (directory) =>
  readdirSync(join(ROOT, directory), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `${directory}/${name}`);
const PAGES = ['README.md', 'CONTRIBUTING.md', 'SECURITY.md', 'examples/README.md', ...listPages('docs')];
const readPage = (page) => readFileSync(join(ROOT, page), 'utf8');
const listAnchors = (page) =>
  [...readPage(page).matchAll(/^#+ (.+)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test('every policy in the docs loads without a warning', async () => {
  const examples = PAGES.flatMap((page) =>
    [...readPage(page).matchAll(/^```yaml\n([^]*?)^```/gm)].map(([, text]) => text),
  );
  expect(examples).not.toEqual([]);
  // An example without a version is a layer, which is loaded together with a minimal base policy.
  const complete = (text) =>
    /^version:/m.test(text) ? text : `version: 1\nroles: { a: { tools: ["*"] } }\n${text}`;
  for (const text of examples.map(complete))
    expect(
      (await loadPolicyFromBytes('example', Buffer.from(text), PLACEHOLDER_ENVIRONMENT)).warnings,
    ).toEqual([]);
});

const listLinks = (page) =>
  [...readPage(page).matchAll(/\]\(([^)#]*)(?:#([^)]+))?\)/g)].map(([, path, anchor]) => ({
    target: path ? join(dirname(page), path) : page,
    anchor,
  }));

test.each(PAGES)('every link in %s has an existing target', (page) => {
  const broken = listLinks(page).filter(
    ({ target, anchor }) =>
      !existsSync(join(ROOT, target)) || (anchor && !listAnchors(target).includes(anchor)),
  );
  expect(broken).toEqual([]);
});

test('the pages in the npm package link only to files in the package', () => {
  // Without scripts, because `prepare` would rebuild dist/ while other tests use it.
  const directory = copyProject();
  const manifest = JSON.parse(readPage('package.json'));
  writeFileSync(join(directory, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }));
  const [{ files }] = JSON.parse(execFileSync('npm', ['pack', '--dry-run', '--json'], { cwd: directory }));
  const paths = files.map(({ path }) => path);
  const isPacked = (target) => paths.some((path) => path === target || path.startsWith(`${target}/`));
  const pages = PAGES.filter(isPacked);
  expect(pages).toContain('docs/tutorial.md');
  expect(pages.flatMap(listLinks).filter(({ target }) => !isPacked(target))).toEqual([]);
});

const findUndocumented = (names, ...pages) =>
  names.filter((name) => !pages.map(readPage).join().includes(`\`${name}\``));

test('every flag of serve is documented', () => {
  const flags = addServeOptions(new Command()).options.map(({ long }) => long);
  expect(findUndocumented(flags, 'docs/reference/cli.md')).toEqual([]);
});

test('every built-in tool is documented', () => {
  const pages = ['tools', 'upstream-servers', 'roles', 'channels-and-webhooks'].map(
    (name) => `docs/reference/${name}.md`,
  );
  expect(findUndocumented(BUILT_IN_TOOL_NAMES, ...pages)).toEqual([]);
});

test('every metric is documented', async () => {
  const metrics = [...(await createMetrics().scrape()).matchAll(/^# TYPE (warroom_\w+)/gm)].map(
    ([, name]) => name,
  );
  expect(metrics).not.toEqual([]);
  expect(findUndocumented(metrics, 'docs/reference/audit-and-metrics.md')).toEqual([]);
});

test('every released error code is in the troubleshooting page', () => {
  const codes = [...readPage('test/fixtures/surface.txt').matchAll(/^error code (\w+):/gm)].map(
    ([, code]) => code,
  );
  expect(codes).not.toEqual([]);
  expect(findUndocumented(codes, 'docs/troubleshooting.md')).toEqual([]);
});

test('every source file in the drawing of a tool call exists', () => {
  const drawing = /^```text\n([^]*?)^```/m.exec(readPage('docs/internals/architecture.md'))[1];
  expect(drawing.match(/\S+\.ts/g).filter((file) => !existsSync(join(ROOT, 'src', file)))).toEqual([]);
});
