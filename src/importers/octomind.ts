import { basename } from 'node:path';
import picomatch from 'picomatch';
import { z } from 'zod';
import { isRecord } from '../util/json-values.ts';
import { type Draft, type Fields, fieldsIn, type Format, nameIn, word } from './draft.ts';
import { convertServer } from './mcp-servers.ts';

const names = z.array(word).default([]);
const SERVER = {
  name: word,
  type: word,
  timeout_seconds: z.number().optional(),
  tools: names,
  auto_bind: names,
};
const ROLE = {
  name: word.optional(),
  description: word.optional(),
  system: word.optional(),
  model: word.optional(),
  mcp: z.object({ server_refs: names, allowed_tools: names }).prefault({}),
};

interface Known {
  /** The server's name in the policy. It is `undefined` for a server that is built into Octomind or was skipped. */
  name: string | undefined;
  /** The patterns of the tools that the server offers. */
  tools: string[];
  /** The roles that get this server without listing it (`auto_bind`). */
  boundTo: string[];
}

/** Adds the servers to the draft, and returns them by their Octomind names. */
function convertServers(written: Fields[], draft: Draft): Map<string, Known> {
  const withReferences = (value: unknown): unknown =>
    JSON.parse(
      JSON.stringify(value)
        .replace(/\{\{ENV:(\w+)\}\}/g, '{env:$1}')
        .replace(/\{\{CWD\}\}|%\{CWD\}/g, '/workspace'),
    );
  const servers = written.flatMap(({ command, args, env, url, headers, ...rest }) => {
    const server = draft.read(SERVER, rest, nameIn(rest));
    if (!server) return [];
    const name =
      server.type === 'builtin'
        ? undefined
        : convertServer(server.name, withReferences({ command, args, env, url, headers }), draft);
    const entry = name && draft.sections.servers.get(name);
    if (entry && server.timeout_seconds) entry.timeout = `${server.timeout_seconds}s`;
    return [[server.name, { name, tools: server.tools, boundTo: server.auto_bind }] as const];
  });
  return new Map(servers);
}

/** Returns the tool patterns that both the role and the server allow. On either side, an empty list allows all. */
function patternsFor(server: string, { tools: offered }: Known, allowed: string[]): string[] {
  const own =
    allowed.length === 0
      ? ['*']
      : allowed.flatMap((each) =>
          !each.includes(':') ? each : each.startsWith(`${server}:`) ? each.slice(server.length + 1) : [],
        );
  const within = (patterns: string[], bounds: string[]) =>
    patterns.filter((each) => bounds.some((bound) => picomatch(bound)(each)));
  return offered.length === 0 ? own : [...new Set([...within(own, offered), ...within(offered, own)])];
}

function convertRole(
  value: unknown,
  fallback: string,
  servers: Map<string, Known>,
  capabilities: string[],
  draft: Draft,
): void {
  const role = draft.read(ROLE, value, isRecord(value) && value.name ? nameIn(value) : fallback);
  if (!role) return;
  const name = (role.name ?? fallback)
    .replace(/[^\w.-]+/g, '-')
    .replace(/^[\W_]+/, '')
    .slice(0, 63);
  const bound = [...servers].flatMap(([key, { boundTo }]) =>
    boundTo.includes(role.name ?? name) ? key : [],
  );
  const tools = [...new Set([...role.mcp.server_refs, ...bound])].flatMap((key) => {
    const server = servers.get(key);
    const patterns = server ? patternsFor(key, server, role.mcp.allowed_tools) : [];
    if (server?.name) return patterns.map((pattern) => `${server.name}__${pattern}`);
    const isFiles = key === 'filesystem' && patterns.includes('*');
    draft.note(
      name,
      isFiles
        ? 'The workspace tools replace the built-in server "filesystem".'
        : `The server ${key} is built into Octomind or defined in another file. Grant tools that replace it.`,
    );
    return isFiles ? ['workspace_*'] : [];
  });
  const prompt = role.system?.replace(/\{\{CWD\}\}|%\{CWD\}/g, '/workspace');
  const left = new Set(prompt?.match(/\{\{[A-Z_:]+\}\}|%\{[A-Z_]+\}/g));
  if (left.size > 0)
    draft.note(name, `These placeholders in its prompt are not filled in: ${[...left].join(', ')}.`);
  draft.add('roles', name, { description: role.description, model: role.model, capabilities, tools, prompt });
}

export const octomind: Format = {
  name: 'octomind',
  recognises: ({ roles, mcp }, file) => file.endsWith('.toml') && (roles ?? mcp) !== undefined,
  convert(config, draft, file) {
    const {
      roles = [],
      mcp,
      capabilities = [],
    } = draft.read(
      {
        roles: z.unknown().optional(),
        mcp: z.unknown().optional(),
        capabilities: names,
        version: z.unknown().optional(),
      },
      config,
    ) ?? {};
    if (capabilities.length > 0)
      draft.note(
        undefined,
        'Capabilities become labels. To get a capability’s servers, import its own file.',
      );
    const servers = convertServers(fieldsIn(isRecord(mcp) ? mcp.servers : []), draft);
    const all = [roles].flat();
    for (const role of all)
      convertRole(role, all.length === 1 ? 'default' : basename(file, '.toml'), servers, capabilities, draft);
  },
};
