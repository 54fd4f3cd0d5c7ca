import { z } from 'zod';
import { isRecord } from '../../util/json-values.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  listChildMappings,
  type ImportFormat,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';

const optionalStringMap = z.record(z.string(), lenientString).default({});
const SERVER_SHAPE = {
  type: lenientString.optional(),
  transport: lenientString.optional(),
  description: lenientString.optional(),
  command: z.union([lenientString, z.array(lenientString)]).optional(),
  args: z.array(lenientString).default([]),
  env: optionalStringMap,
  environment: optionalStringMap,
  cwd: lenientString.optional(),
  url: lenientString.optional(),
  serverUrl: lenientString.optional(),
  httpUrl: lenientString.optional(),
  headers: optionalStringMap,
  enabled: lenientBoolean.optional(),
  disabled: lenientBoolean.optional(),
};

/** Environment variables that describe the original machine. They are dropped, because a room sets its own. */
const HOST_VARIABLE_NAME = /^(PATH|HOME|USER|SHELL|TMPDIR)$/;
const SECRET_LIKE_NAME = /token|secret|password|key|authorization/i;

/**
 * Converts `${X}`, `${X:-default}`, `${env:X}` and `${input:x}` to `{env:…}` references, and `${workspaceFolder}` to
 * `/workspace`. Vault references already use Warroom's syntax.
 */
function convertReferences(text: string): string {
  return text
    .replaceAll('${workspaceFolder}', '/workspace')
    .replace(/\$\{input:([^}]+)\}/g, (_, id: string) => `{env:${id.toUpperCase().replace(/\W/g, '_')}}`)
    .replace(/\$\{(?:env:)?([A-Za-z_]\w*(?::-[^}]*)?)\}/g, '{env:$1}');
}

/**
 * Adds one server to the draft and returns its sanitized name, or `undefined` if the entry is skipped. Accepts entries
 * of OSTwin's `mcp` and of an editor's `mcpServers` or `servers`, which differ only in their key names.
 */
export function importServer(originalName: string, value: unknown, draft: PolicyDraft): string | undefined {
  const name = originalName
    .replace(/[^A-Za-z0-9-]+/g, '_')
    .replace(/^[_-]+|_+$/g, '')
    .slice(0, 48);
  if (value === null) {
    draft.addNote(
      originalName,
      'Not imported: it is null. In a Warroom layer, "null" also removes a server.',
    );
    return undefined;
  }
  const server = draft.validate(SERVER_SHAPE, value, name);
  if (!server) return undefined;
  if (name !== originalName)
    draft.addNote(name, `Renamed from "${originalName}", which is not a valid prefix for tool names.`);
  const convertValues = (values: Record<string, string>) => {
    const pairs = Object.entries(values).flatMap(([key, text]) => {
      if (HOST_VARIABLE_NAME.test(key)) {
        draft.addNote(name, `Its ${key} is left out: the room sets its own.`);
        return [];
      }
      if (SECRET_LIKE_NAME.test(key) && !text.includes('{') && text !== '')
        draft.addNote(
          name,
          `${key} was copied into the policy as plain text. Move it to the vault or to {env:NAME}, so that it is also redacted.`,
        );
      return [[key, convertReferences(text)] as const];
    });
    return Object.fromEntries(pairs);
  };

  const url = server.url ?? server.serverUrl ?? server.httpUrl;
  const common = {
    description: server.description,
    enabled: server.disabled === true || server.enabled === false ? false : undefined,
  };
  if (url !== undefined) {
    const transport = (server.type ?? server.transport) === 'sse' ? 'sse' : undefined;
    draft.addEntry('servers', name, {
      ...common,
      url: convertReferences(url),
      transport,
      headers: convertValues(server.headers),
    });
    return name;
  }
  // Paths and program names are not secret, so they use `{var:…}`, which is not redacted.
  const run = [server.command ?? [], ...server.args]
    .flat()
    .map((each) => convertReferences(each).replace(/\{env:(\w*(DIR|HOME|PATH|ROOT|PYTHON)\b)/g, '{var:$1'));
  draft.addNote(
    undefined,
    'A local server runs in the room. Its program and files must be in the image or the workspace, and npx or uvx needs network.allow.',
  );
  const cwd = server.cwd === '${workspaceFolder}' ? undefined : draft.convertCwd(name, server.cwd);
  draft.addEntry('servers', name, {
    ...common,
    run,
    env: convertValues({ ...server.env, ...server.environment }),
    cwd,
  });
  return name;
}

/** Creates a format for files that list their servers under one of the top-level `keys`. */
function createServerListFormat(name: string, keys: string[]): ImportFormat {
  const findListKey = (config: ConfigMapping) => keys.find((key) => isRecord(config[key]));
  return {
    name,
    recognises: (config) =>
      listChildMappings(config[findListKey(config) ?? '']).some((each) =>
        ['command', 'url', 'serverUrl', 'httpUrl'].some((key) => key in each),
      ),
    convert(config, draft) {
      const { [findListKey(config) ?? '']: servers, ...rest } = config;
      // Validating against an empty shape adds a note that lists the remaining keys.
      draft.validate({}, rest);
      draft.addNote(undefined, 'A server’s tools are called <server>__<tool>.');
      for (const [key, value] of Object.entries(isRecord(servers) ? servers : {}))
        importServer(key, value, draft);
    },
  };
}

export const ostwinFormat = createServerListFormat('ostwin', ['mcp']);
export const mcpServersFormat = createServerListFormat('mcp-servers', ['mcpServers', 'servers']);
