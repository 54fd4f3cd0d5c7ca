import { basename } from 'node:path';
import picomatch from 'picomatch';
import { z } from 'zod';
import { isRecord } from '../../util/json-values.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  listChildMappings,
  type ImportFormat,
  getEntryName,
  lenientString,
} from '../policy-draft.ts';
import { importServer } from './mcp-servers.ts';

const optionalNames = z.array(lenientString).default([]);
const SERVER_SHAPE = {
  name: lenientString,
  type: lenientString,
  timeout_seconds: z.number().optional(),
  tools: optionalNames,
  auto_bind: optionalNames,
};
const ROLE_SHAPE = {
  name: lenientString.optional(),
  description: lenientString.optional(),
  system: lenientString.optional(),
  model: lenientString.optional(),
  mcp: z.object({ server_refs: optionalNames, allowed_tools: optionalNames }).prefault({}),
};

interface OctomindServer {
  /** The server's name in the policy. It is `undefined` for a server that is built into Octomind or was skipped. */
  name: string | undefined;
  /** The patterns of the tools that the server offers. */
  tools: string[];
  /** The roles that get this server without listing it (`auto_bind`). */
  boundTo: string[];
}

/** Adds the servers to the draft, and returns them by their Octomind names. */
function convertServers(definitions: ConfigMapping[], draft: PolicyDraft): Map<string, OctomindServer> {
  const convertReferences = (value: unknown): unknown =>
    JSON.parse(
      JSON.stringify(value)
        .replace(/\{\{ENV:(\w+)\}\}/g, '{env:$1}')
        .replace(/\{\{CWD\}\}|%\{CWD\}/g, '/workspace'),
    );
  const servers = definitions.flatMap(({ command, args, env, url, headers, ...rest }) => {
    const server = draft.validate(SERVER_SHAPE, rest, getEntryName(rest));
    if (!server) return [];
    const name =
      server.type === 'builtin'
        ? undefined
        : importServer(server.name, convertReferences({ command, args, env, url, headers }), draft);
    const entry = name && draft.sections.servers.get(name);
    if (entry && server.timeout_seconds) entry.timeout = `${server.timeout_seconds}s`;
    return [[server.name, { name, tools: server.tools, boundTo: server.auto_bind }] as const];
  });
  return new Map(servers);
}

/** Returns the tool patterns that both the role and the server allow. On either side, an empty list allows all. */
function intersectToolPatterns(
  serverName: string,
  { tools: serverPatterns }: OctomindServer,
  allowedTools: string[],
): string[] {
  const rolePatterns =
    allowedTools.length === 0
      ? ['*']
      : allowedTools.flatMap((pattern) =>
          !pattern.includes(':')
            ? pattern
            : pattern.startsWith(`${serverName}:`)
              ? pattern.slice(serverName.length + 1)
              : [],
        );
  const keepMatching = (patterns: string[], bounds: string[]) =>
    patterns.filter((pattern) => bounds.some((bound) => picomatch(bound)(pattern)));
  return serverPatterns.length === 0
    ? rolePatterns
    : [
        ...new Set([
          ...keepMatching(rolePatterns, serverPatterns),
          ...keepMatching(serverPatterns, rolePatterns),
        ]),
      ];
}

function convertRole(
  value: unknown,
  defaultName: string,
  servers: Map<string, OctomindServer>,
  capabilities: string[],
  draft: PolicyDraft,
): void {
  const role = draft.validate(
    ROLE_SHAPE,
    value,
    isRecord(value) && value.name ? getEntryName(value) : defaultName,
  );
  if (!role) return;
  const name = (role.name ?? defaultName)
    .replace(/[^\w.-]+/g, '-')
    .replace(/^[\W_]+/, '')
    .slice(0, 63);
  const autoBoundServers = [...servers].flatMap(([key, { boundTo }]) =>
    boundTo.includes(role.name ?? name) ? key : [],
  );
  const tools = [...new Set([...role.mcp.server_refs, ...autoBoundServers])].flatMap((key) => {
    const server = servers.get(key);
    const patterns = server ? intersectToolPatterns(key, server, role.mcp.allowed_tools) : [];
    if (server?.name) return patterns.map((pattern) => `${server.name}__${pattern}`);
    const isFilesystemServer = key === 'filesystem' && patterns.includes('*');
    draft.addNote(
      name,
      isFilesystemServer
        ? 'The workspace tools replace the built-in server "filesystem".'
        : `The server ${key} is built into Octomind or defined in another file. Grant tools that replace it.`,
    );
    return isFilesystemServer ? ['workspace_*'] : [];
  });
  const prompt = role.system?.replace(/\{\{CWD\}\}|%\{CWD\}/g, '/workspace');
  const unfilledPlaceholders = new Set(prompt?.match(/\{\{[A-Z_:]+\}\}|%\{[A-Z_]+\}/g));
  if (unfilledPlaceholders.size > 0)
    draft.addNote(
      name,
      `These placeholders in its prompt are not filled in: ${[...unfilledPlaceholders].join(', ')}.`,
    );
  draft.addEntry('roles', name, {
    description: role.description,
    model: role.model,
    capabilities,
    tools,
    prompt,
  });
}

export const octomindFormat: ImportFormat = {
  name: 'octomind',
  recognises: ({ roles, mcp }, file) => file.endsWith('.toml') && (roles ?? mcp) !== undefined,
  convert(config, draft, file) {
    const {
      roles = [],
      mcp,
      capabilities = [],
    } = draft.validate(
      {
        roles: z.unknown().optional(),
        mcp: z.unknown().optional(),
        capabilities: optionalNames,
        version: z.unknown().optional(),
      },
      config,
    ) ?? {};
    if (capabilities.length > 0)
      draft.addNote(
        undefined,
        'Capabilities become labels. To get a capability’s servers, import its own file.',
      );
    const servers = convertServers(listChildMappings(isRecord(mcp) ? mcp.servers : []), draft);
    const roleList = [roles].flat();
    for (const role of roleList)
      convertRole(
        role,
        roleList.length === 1 ? 'default' : basename(file, '.toml'),
        servers,
        capabilities,
        draft,
      );
  },
};
