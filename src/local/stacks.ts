/** Detects a project's languages, and chooses an image and tools for each. */
import { parse as parseToml } from 'smol-toml';
import { z } from 'zod';
import type { Project } from './project.ts';

export type Fields = Record<string, unknown>;

/** The image and tools for one of a project's languages. */
export interface Stack {
  name: string;
  image: string;
  /** The hosts from which the tools download dependencies. */
  hosts: string[];
  tools: Record<string, Fields>;
}

const tool = (description: string, run: string | string[], params?: Fields) => ({
  description,
  run,
  params,
  acceptRisk: true,
});
const ARGS = { args: { type: 'array', allowDash: true, description: 'Extra arguments.' } };
const safeName = (name: string) => name.replace(/[^\w-]+/g, '_');

function node(project: Project): Stack | undefined {
  const schema = z.object({
    scripts: z.record(z.string(), z.string().catch('')).default({}),
    engines: z.object({ node: z.string() }).optional().catch(undefined),
  });
  const manifest = project.parsed('package.json', JSON.parse, schema);
  if (!manifest) return undefined;
  const locks = { pnpm: ['pnpm-lock.yaml'], yarn: ['yarn.lock'], bun: ['bun.lock', 'bun.lockb'] };
  const manager =
    Object.entries(locks).find(([, files]) => files.some((file) => project.has(file)))?.[0] ?? 'npm';
  // The image has npm and Yarn 1 but not pnpm. npm can run the scripts of a project that pnpm has installed.
  const runner = manager === 'pnpm' ? 'npm' : manager;
  const pinned = /^v?(\d\d)\b/.exec(project.text('.nvmrc') ?? project.text('.node-version') ?? '')?.[1];
  const version = pinned ?? /^[\^~]?(\d\d)(\.[\dx]+)*$/.exec(manifest.engines?.node ?? '')?.[1] ?? '24';
  const isHook = (name: string) => Object.hasOwn(manifest.scripts, /^(?:pre|post)(.+)/.exec(name)?.[1] ?? '');
  const candidates = Object.entries(manifest.scripts).filter(
    ([name, script]) => script && /^\w[\w:. -]*$/.test(name) && !isHook(name),
  );
  const scripts = project.selectTasks(candidates, ([name]) => name);
  const tools = scripts.map(([name, script], at) => {
    const isTaken = scripts.some(([other], index) => index < at && safeName(other) === safeName(name));
    const run = [runner, 'run', name, ...(runner === 'npm' ? ['--'] : []), '{{args}}'];
    return [
      safeName(name) + (isTaken ? `_${at}` : ''),
      tool(`Run the script "${name}": ${script.slice(0, 200)}`, run, ARGS),
    ] as const;
  });
  return {
    name: 'node',
    image: manager === 'bun' ? 'oven/bun:1' : `node:${version}`,
    hosts: [],
    tools: Object.fromEntries(tools),
  };
}

function python(project: Project): Stack | undefined {
  const schema = z.object({ project: z.object({ 'requires-python': z.string().optional() }).optional() });
  const manifest = project.parsed('pyproject.toml', parseToml, schema);
  if (!manifest && !project.has('requirements.txt') && !project.has('setup.py')) return undefined;
  const mentions = ['pyproject.toml', 'requirements.txt', 'requirements-dev.txt']
    .map((name) => project.text(name) ?? '')
    .join('\n');
  const version =
    /3\.\d+/.exec(
      project.text('.python-version') ??
        manifest?.project?.['requires-python']?.replace(/^>=[^,]*$/, '') ??
        '',
    )?.[0] ?? '3.13';
  const path = { path: { type: 'path', mustExist: true, description: 'Only this file or directory.' } };
  const match = { match: { flag: '-k', description: 'Only tests whose name contains this.' } };
  const optional = {
    pytest: { test: tool('Run the tests.', 'python -m pytest', { ...path, ...match }) },
    ruff: {
      lint: tool('Lint the code.', 'python -m ruff check', path),
      format: tool('Format the code.', 'python -m ruff format', path),
    },
    mypy: { typecheck: tool('Check the types.', 'python -m mypy', { path: { ...path.path, default: '.' } }) },
  };
  const found = Object.entries(optional).flatMap(([name, tools]) =>
    mentions.includes(name) ? Object.entries<Fields>(tools) : [],
  );
  const run = tool('Run a Python file.', 'python {{path}} {{args}}', {
    path: { type: 'path', required: true, mustExist: true },
    ...ARGS,
  });
  const wanted = project.has('requirements.txt') ? ['-r', 'requirements.txt'] : ['-e', '.'];
  const checkers = Object.keys(optional).filter((name) => mentions.includes(name));
  const install = tool('Install the dependencies. Run it first.', [
    'python',
    '-m',
    'pip',
    'install',
    '--user',
    ...wanted,
    ...checkers,
  ]);
  const tools = {
    install,
    run_python: run,
    test: tool('Run the tests.', 'python -m unittest discover', match),
    ...Object.fromEntries(found),
  };
  return { name: 'python', image: `python:${version}`, hosts: ['pypi.org', 'files.pythonhosted.org'], tools };
}

function rust(project: Project): Stack | undefined {
  if (!project.parsed('Cargo.toml', parseToml, z.object({}))) return undefined;
  const version =
    /\b1\.\d+(\.\d+)?/.exec(
      project.text('rust-toolchain.toml') ?? project.text('rust-toolchain') ?? '',
    )?.[0] ?? '1';
  // The image's default CARGO_HOME is read-only in a room.
  const cargo = (description: string, run: string, params?: Fields) => ({
    ...tool(description, `cargo ${run}`, params),
    env: { CARGO_HOME: '/home/warroom/.cargo' },
  });
  const filter = { filter: { description: 'Only tests whose name contains this.' } };
  const tools = {
    build: cargo('Build the crate.', 'build'),
    check: cargo('Check that it compiles.', 'check --all-targets'),
    test: cargo('Run the tests.', 'test', filter),
  };
  return { name: 'rust', image: `rust:${version}`, hosts: ['index.crates.io', 'static.crates.io'], tools };
}

function go(project: Project): Stack | undefined {
  const manifest = project.text('go.mod');
  if (manifest === undefined) return undefined;
  const packages = { packages: { default: './...', description: 'A package pattern.' } };
  const match = { match: { flag: '-run', description: 'Only tests whose name matches this.' } };
  const tools = {
    build: tool('Build the packages.', 'go build', packages),
    test: tool('Run the tests.', 'go test', { ...match, ...packages }),
    vet: tool('Report suspect code.', 'go vet', packages),
    format: tool('Format the code.', 'go fmt', packages),
  };
  return {
    name: 'go',
    image: `golang:${/^go (1\.\d+)/m.exec(manifest)?.[1] ?? '1'}`,
    hosts: ['proxy.golang.org', 'sum.golang.org'],
    tools,
  };
}

/** Returns a tool for each target in the project's Makefile. A comment on the rule's line becomes the description. */
export function makeTools(project: Project): Record<string, Fields> {
  const text = project.text('GNUmakefile') ?? project.text('Makefile') ?? project.text('makefile') ?? '';
  const rules = [...text.matchAll(/^([A-Za-z][\w -]*):(?![:=]|[^#\n]*=)[^#\n]*(?:##? *(.*))?/gm)];
  const candidates = rules.flatMap(([, names = '', comment]) =>
    names
      .trim()
      .split(/ +/)
      .map((name) => ({ name, comment })),
  );
  const targets = project.selectTasks(candidates, ({ name }) => name);
  return Object.fromEntries(
    targets.map(({ name, comment }) => [
      `make_${name}`,
      tool(comment || `Run "make ${name}".`, ['make', name]),
    ]),
  );
}

export const stacksOf = (project: Project) =>
  [node, python, rust, go].flatMap((detect) => detect(project) ?? []);
