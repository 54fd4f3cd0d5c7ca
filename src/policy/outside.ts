/** Compiles the upstreams that a policy can reach: HTTP routes, git repositories and other MCP servers. */
import { posix } from 'node:path';
import { splitWords, WordsError } from './commands/words.ts';
import type { Entry } from './layers.ts';
import { leavesWorkspace, WORKSPACE_ROOT } from './paths.ts';
import type { Route, Sandbox, Server } from './policy.ts';
import type { Report } from './problems.ts';
import { type References, secretsIn, type Text, textOf } from './references.ts';
import type { RepositoryEntry, RouteEntry, ServerEntry } from './schema/outside.ts';

type Compile = (text: string, ...place: PropertyKey[]) => Text;

const compilerFor =
  ({ document }: Entry, references: References, report: Report): Compile =>
  (text, ...place) =>
    references.compile(text, document.file, report.at(...place));

const each = (written: Record<string, string>, key: string, compile: Compile) =>
  new Map(Object.entries(written).map(([name, text]) => [name, compile(text, key, name)]));

function checkedUrl(written: string, compile: Compile, report: Report): Text {
  const url = compile(written, 'url');
  const parsed = URL.parse(textOf(url, undefined));
  // If the policy is only being inspected, a reference stays a placeholder, so a URL that starts with one cannot parse.
  if (!parsed ? !written.startsWith('{') : !/^https?:$/.test(parsed.protocol))
    report.at('url').error('This is not an HTTP or HTTPS URL.');
  if (parsed?.username || parsed?.password)
    report
      .at('url')
      .error('Remove the credentials from the URL, and set them with separate keys, such as "headers".');
  return url;
}

export function compileRoute(
  name: string,
  entry: Entry<RouteEntry | RepositoryEntry>,
  references: References,
  report: Report,
): Route {
  const { value } = entry;
  const compile = compilerFor(entry, references, report);
  const [url, headers] = [checkedUrl(value.url, compile, report), each(value.headers, 'headers', compile)];
  if (value.username !== undefined && value.password === undefined)
    report.at('username').error('This needs a "password".');
  const basic =
    value.password === undefined
      ? undefined
      : [...compile(value.username ?? 'git', 'username'), ':', ...compile(value.password, 'password')];
  const route = { name, url, headers, basic, secrets: secretsIn([url, ...headers.values(), basic ?? []]) };
  if (!('path' in value)) return { ...route, methods: value.methods };

  if (leavesWorkspace(value.path)) report.at('path').error('Name a directory inside /workspace.');
  return {
    ...route,
    repository: { path: posix.resolve(WORKSPACE_ROOT, value.path), branch: value.branch, push: value.push },
  };
}

export function compileServer(
  name: string,
  entry: Entry<ServerEntry>,
  sandbox: Sandbox | undefined,
  references: References,
  report: Report,
): Server {
  const { description, run, url, cwd, transport, timeout: timeoutMs, enabled, ...value } = entry.value;
  const compile = compilerFor(entry, references, report);
  const common = { name, description, timeoutMs, enabled };
  if ((run === undefined) === (url === undefined))
    report.error('A server needs either "run" or "url", and not both.');
  if (url !== undefined) {
    if (sandbox ?? Object.keys(value.env)[0])
      report.error('A server with a "url" is remote, so it cannot have "sandbox" or "env".');
    const remote = {
      url: checkedUrl(url, compile, report),
      headers: each(value.headers, 'headers', compile),
      transport,
    };
    return {
      ...common,
      kind: 'remote',
      ...remote,
      secrets: secretsIn([remote.url, ...remote.headers.values()]),
    };
  }

  if (transport ?? Object.keys(value.headers)[0])
    report.error('A server with "run" uses stdio, so it cannot have "transport" or "headers".');
  if (leavesWorkspace(cwd)) report.at('cwd').error('Name a directory inside /workspace.');
  let words: string[] = [];
  try {
    words = typeof run === 'string' ? splitWords(run) : (run ?? []);
  } catch (error) {
    if (!(error instanceof WordsError)) throw error;
    report.at('run').error(error.message.replace('Use "script"', 'Run it with sh -c'));
  }
  const local = {
    argv: words.map((word) => compile(word, 'run')),
    env: each(value.env, 'env', compile),
    sandbox,
  };
  return {
    ...common,
    kind: 'local',
    ...local,
    cwd: posix.resolve(WORKSPACE_ROOT, cwd),
    secrets: secretsIn([...local.argv, ...local.env.values()]),
  };
}
