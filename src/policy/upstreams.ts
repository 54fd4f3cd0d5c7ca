/** Compiles the upstreams that a policy can reach: HTTP routes, git repositories and other MCP servers. */
import { posix } from 'node:path';
import { splitCommandLine, CommandLineError } from './commands/split-command-line.ts';
import type { LayerEntry } from './layers/layer.ts';
import { isOutsideWorkspace } from './workspace-paths.ts';
import { WORKSPACE_DIR } from '../wire/requests.ts';
import type { UpstreamRoute, Sandbox, UpstreamMcpServer } from './policy.ts';
import type { ProblemReport } from './problems.ts';
import {
  type ReferenceResolver,
  collectSecrets,
  type InterpolatedString,
  renderInterpolated,
} from './references/reference-resolver.ts';
import type { RepositoryEntry, RouteEntry, ServerEntry } from './schema/upstreams.ts';

type StringCompiler = (text: string, ...yamlPath: PropertyKey[]) => InterpolatedString;

const createStringCompiler =
  ({ document }: LayerEntry, references: ReferenceResolver, report: ProblemReport): StringCompiler =>
  (text, ...yamlPath) =>
    references.compile(text, document.file, report.at(...yamlPath));

const compileValues = (rawValues: Record<string, string>, key: string, compile: StringCompiler) =>
  new Map(Object.entries(rawValues).map(([name, text]) => [name, compile(text, key, name)]));

function compileUrl(rawUrl: string, compile: StringCompiler, report: ProblemReport): InterpolatedString {
  const url = compile(rawUrl, 'url');
  const parsed = URL.parse(renderInterpolated(url, undefined));
  // If the policy is only being inspected, a reference stays a placeholder, so a URL that starts with one cannot parse.
  if (!parsed ? !rawUrl.startsWith('{') : !/^https?:$/.test(parsed.protocol))
    report.at('url').error('This is not an HTTP or HTTPS URL.');
  if (parsed?.username || parsed?.password)
    report
      .at('url')
      .error('Remove the credentials from the URL, and set them with separate keys, such as "headers".');
  return url;
}

export function compileRoute(
  name: string,
  entry: LayerEntry<RouteEntry | RepositoryEntry>,
  references: ReferenceResolver,
  report: ProblemReport,
): UpstreamRoute {
  const { value } = entry;
  const compile = createStringCompiler(entry, references, report);
  const [url, headers] = [
    compileUrl(value.url, compile, report),
    compileValues(value.headers, 'headers', compile),
  ];
  if (value.username !== undefined && value.password === undefined)
    report.at('username').error('This needs a "password".');
  const basicAuth =
    value.password === undefined
      ? undefined
      : [...compile(value.username ?? 'git', 'username'), ':', ...compile(value.password, 'password')];
  const route = {
    name,
    url,
    headers,
    basicAuth,
    secrets: collectSecrets([url, ...headers.values(), basicAuth ?? []]),
  };
  if (!('path' in value)) return { ...route, methods: value.methods };

  if (isOutsideWorkspace(value.path)) report.at('path').error('Name a directory inside /workspace.');
  return {
    ...route,
    repository: { path: posix.resolve(WORKSPACE_DIR, value.path), branch: value.branch, push: value.push },
  };
}

export function compileServer(
  name: string,
  entry: LayerEntry<ServerEntry>,
  sandbox: Sandbox | undefined,
  references: ReferenceResolver,
  report: ProblemReport,
): UpstreamMcpServer {
  const { description, run, url, cwd, transport, timeout: timeoutMs, enabled, ...value } = entry.value;
  const compile = createStringCompiler(entry, references, report);
  const common = { name, description, timeoutMs, enabled };
  if ((run === undefined) === (url === undefined))
    report.error('A server needs either "run" or "url", and not both.');
  if (url !== undefined) {
    if (sandbox ?? Object.keys(value.env)[0])
      report.error('A server with a "url" is remote, so it cannot have "sandbox" or "env".');
    const remote = {
      url: compileUrl(url, compile, report),
      headers: compileValues(value.headers, 'headers', compile),
      transport,
    };
    return {
      ...common,
      kind: 'remote',
      ...remote,
      secrets: collectSecrets([remote.url, ...remote.headers.values()]),
    };
  }

  if (transport ?? Object.keys(value.headers)[0])
    report.error('A server with "run" uses stdio, so it cannot have "transport" or "headers".');
  if (isOutsideWorkspace(cwd)) report.at('cwd').error('Name a directory inside /workspace.');
  let argv: string[] = [];
  try {
    argv = typeof run === 'string' ? splitCommandLine(run) : (run ?? []);
  } catch (error) {
    if (!(error instanceof CommandLineError)) throw error;
    report.at('run').error(error.message.replace('Use "script"', 'Run it with sh -c'));
  }
  const local = {
    argv: argv.map((argument) => compile(argument, 'run')),
    env: compileValues(value.env, 'env', compile),
    sandbox,
  };
  return {
    ...common,
    kind: 'local',
    ...local,
    cwd: posix.resolve(WORKSPACE_DIR, cwd),
    secrets: collectSecrets([...local.argv, ...local.env.values()]),
  };
}
