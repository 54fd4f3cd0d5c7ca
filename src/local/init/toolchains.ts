/** Detects a project's languages, and chooses an image and tools for each. */
import { parse as parseToml } from 'smol-toml';
import { z } from 'zod';
import type { ProjectInspector } from './project-inspector.ts';

export type PolicyFields = Record<string, unknown>;

/** The image and tools for one of a project's languages. */
export interface Toolchain {
  name: string;
  image: string;
  /** The hosts from which the tools download dependencies. */
  hosts: string[];
  tools: Record<string, PolicyFields>;
}

const defineTool = (description: string, run: string | string[], params?: PolicyFields) => ({
  description,
  run,
  params,
  acceptRisk: true,
});
const ARGS_PARAMETER = { args: { type: 'array', allowDash: true, description: 'Extra arguments.' } };
const toToolName = (name: string) => name.replace(/[^\w-]+/g, '_');

function detectNode(project: ProjectInspector): Toolchain | undefined {
  const schema = z.object({
    scripts: z.record(z.string(), z.string().catch('')).default({}),
    engines: z.object({ node: z.string() }).optional().catch(undefined),
  });
  const manifest = project.parseFile('package.json', JSON.parse, schema);
  if (!manifest) return undefined;
  const lockFiles = { pnpm: ['pnpm-lock.yaml'], yarn: ['yarn.lock'], bun: ['bun.lock', 'bun.lockb'] };
  const manager =
    Object.entries(lockFiles).find(([, files]) => files.some((file) => project.hasFile(file)))?.[0] ?? 'npm';
  // The image has npm and Yarn 1 but not pnpm. npm can run the scripts of a project that pnpm has installed.
  const runner = manager === 'pnpm' ? 'npm' : manager;
  const pinnedVersion = /^v?(\d\d)\b/.exec(
    project.readText('.nvmrc') ?? project.readText('.node-version') ?? '',
  )?.[1];
  const version =
    pinnedVersion ?? /^[\^~]?(\d\d)(\.[\dx]+)*$/.exec(manifest.engines?.node ?? '')?.[1] ?? '24';
  const isPreOrPostScript = (name: string) =>
    Object.hasOwn(manifest.scripts, /^(?:pre|post)(.+)/.exec(name)?.[1] ?? '');
  const candidates = Object.entries(manifest.scripts).filter(
    ([name, script]) => script && /^\w[\w:. -]*$/.test(name) && !isPreOrPostScript(name),
  );
  const scripts = project.selectTasks(candidates, ([name]) => name);
  const tools = scripts.map(([name, script], position) => {
    const isTaken = scripts.some(
      ([other], index) => index < position && toToolName(other) === toToolName(name),
    );
    const run = [runner, 'run', name, ...(runner === 'npm' ? ['--'] : []), '{{args}}'];
    return [
      toToolName(name) + (isTaken ? `_${position}` : ''),
      defineTool(`Run the script "${name}": ${script.slice(0, 200)}`, run, ARGS_PARAMETER),
    ] as const;
  });
  return {
    name: 'node',
    image: manager === 'bun' ? 'oven/bun:1' : `node:${version}`,
    hosts: [],
    tools: Object.fromEntries(tools),
  };
}

function detectPython(project: ProjectInspector): Toolchain | undefined {
  const schema = z.object({ project: z.object({ 'requires-python': z.string().optional() }).optional() });
  const manifest = project.parseFile('pyproject.toml', parseToml, schema);
  if (!manifest && !project.hasFile('requirements.txt') && !project.hasFile('setup.py')) return undefined;
  const manifestText = ['pyproject.toml', 'requirements.txt', 'requirements-dev.txt']
    .map((name) => project.readText(name) ?? '')
    .join('\n');
  const version =
    /3\.\d+/.exec(
      project.readText('.python-version') ??
        manifest?.project?.['requires-python']?.replace(/^>=[^,]*$/, '') ??
        '',
    )?.[0] ?? '3.13';
  const path = { path: { type: 'path', mustExist: true, description: 'Only this file or directory.' } };
  const match = { match: { flag: '-k', description: 'Only tests whose name contains this.' } };
  const toolsByPackage = {
    pytest: { test: defineTool('Run the tests.', 'python -m pytest', { ...path, ...match }) },
    ruff: {
      lint: defineTool('Lint the code.', 'python -m ruff check', path),
      format: defineTool('Format the code.', 'python -m ruff format', path),
    },
    mypy: {
      typecheck: defineTool('Check the types.', 'python -m mypy', { path: { ...path.path, default: '.' } }),
    },
  };
  const detectedTools = Object.entries(toolsByPackage).flatMap(([name, tools]) =>
    manifestText.includes(name) ? Object.entries<PolicyFields>(tools) : [],
  );
  const run = defineTool('Run a Python file.', 'python {{path}} {{args}}', {
    path: { type: 'path', required: true, mustExist: true },
    ...ARGS_PARAMETER,
  });
  const installTarget = project.hasFile('requirements.txt') ? ['-r', 'requirements.txt'] : ['-e', '.'];
  const toolPackages = Object.keys(toolsByPackage).filter((name) => manifestText.includes(name));
  const install = defineTool('Install the dependencies. Run it first.', [
    'python',
    '-m',
    'pip',
    'install',
    '--user',
    ...installTarget,
    ...toolPackages,
  ]);
  const tools = {
    install,
    run_python: run,
    test: defineTool('Run the tests.', 'python -m unittest discover', match),
    ...Object.fromEntries(detectedTools),
  };
  return { name: 'python', image: `python:${version}`, hosts: ['pypi.org', 'files.pythonhosted.org'], tools };
}

function detectRust(project: ProjectInspector): Toolchain | undefined {
  if (!project.parseFile('Cargo.toml', parseToml, z.object({}))) return undefined;
  const version =
    /\b1\.\d+(\.\d+)?/.exec(
      project.readText('rust-toolchain.toml') ?? project.readText('rust-toolchain') ?? '',
    )?.[0] ?? '1';
  // The image's default CARGO_HOME is read-only in a room.
  const defineCargoTool = (description: string, run: string, params?: PolicyFields) => ({
    ...defineTool(description, `cargo ${run}`, params),
    env: { CARGO_HOME: '/home/warroom/.cargo' },
  });
  const filter = { filter: { description: 'Only tests whose name contains this.' } };
  const tools = {
    build: defineCargoTool('Build the crate.', 'build'),
    check: defineCargoTool('Check that it compiles.', 'check --all-targets'),
    test: defineCargoTool('Run the tests.', 'test', filter),
  };
  return { name: 'rust', image: `rust:${version}`, hosts: ['index.crates.io', 'static.crates.io'], tools };
}

function detectGo(project: ProjectInspector): Toolchain | undefined {
  const manifest = project.readText('go.mod');
  if (manifest === undefined) return undefined;
  const packages = { packages: { default: './...', description: 'A package pattern.' } };
  const match = { match: { flag: '-run', description: 'Only tests whose name matches this.' } };
  const tools = {
    build: defineTool('Build the packages.', 'go build', packages),
    test: defineTool('Run the tests.', 'go test', { ...match, ...packages }),
    vet: defineTool('Report suspect code.', 'go vet', packages),
    format: defineTool('Format the code.', 'go fmt', packages),
  };
  return {
    name: 'go',
    image: `golang:${/^go (1\.\d+)/m.exec(manifest)?.[1] ?? '1'}`,
    hosts: ['proxy.golang.org', 'sum.golang.org'],
    tools,
  };
}

/** Returns a tool for each target in the project's Makefile. A comment on the rule's line becomes the description. */
export function detectMakeTargets(project: ProjectInspector): Record<string, PolicyFields> {
  const text =
    project.readText('GNUmakefile') ?? project.readText('Makefile') ?? project.readText('makefile') ?? '';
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
      defineTool(comment || `Run "make ${name}".`, ['make', name]),
    ]),
  );
}

export const detectToolchains = (project: ProjectInspector) =>
  [detectNode, detectPython, detectRust, detectGo].flatMap((detect) => detect(project) ?? []);
