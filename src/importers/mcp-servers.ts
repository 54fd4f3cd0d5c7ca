import { z } from 'zod';
import { isRecord } from '../util/json-values.ts';
import { type Draft, type Fields, fieldsIn, type Format, toggle, word } from './draft.ts';

const variables = z.record(z.string(), word).default({});
const SERVER = {
  type: word.optional(),
  transport: word.optional(),
  description: word.optional(),
  command: z.union([word, z.array(word)]).optional(),
  args: z.array(word).default([]),
  env: variables,
  environment: variables,
  cwd: word.optional(),
  url: word.optional(),
  serverUrl: word.optional(),
  httpUrl: word.optional(),
  headers: variables,
  enabled: toggle.optional(),
  disabled: toggle.optional(),
};

/** Environment variables that describe the original machine. They are dropped, because a room sets its own. */
const OF_THE_HOST = /^(PATH|HOME|USER|SHELL|TMPDIR)$/;
const LOOKS_SECRET = /token|secret|password|key|authorization/i;

/**
 * Converts `${X}`, `${X:-default}`, `${env:X}` and `${input:x}` to `{env:…}` references, and `${workspaceFolder}` to
 * `/workspace`. Vault references already use Warroom's syntax.
 */
function references(text: string): string {
  return text
    .replaceAll('${workspaceFolder}', '/workspace')
    .replace(/\$\{input:([^}]+)\}/g, (_, id: string) => `{env:${id.toUpperCase().replace(/\W/g, '_')}}`)
    .replace(/\$\{(?:env:)?([A-Za-z_]\w*(?::-[^}]*)?)\}/g, '{env:$1}');
}

/**
 * Adds one server to the draft and returns its sanitized name, or `undefined` if the entry is skipped. Accepts entries
 * of OSTwin's `mcp` and of an editor's `mcpServers` or `servers`, which differ only in their key names.
 */
export function convertServer(wanted: string, value: unknown, draft: Draft): string | undefined {
  const name = wanted
    .replace(/[^A-Za-z0-9-]+/g, '_')
    .replace(/^[_-]+|_+$/g, '')
    .slice(0, 48);
  if (value === null) {
    draft.note(wanted, 'Not imported: it is null. In a Warroom layer, "null" also removes a server.');
    return undefined;
  }
  const server = draft.read(SERVER, value, name);
  if (!server) return undefined;
  if (name !== wanted)
    draft.note(name, `Renamed from "${wanted}", which is not a valid prefix for tool names.`);
  const converted = (written: Record<string, string>) => {
    const pairs = Object.entries(written).flatMap(([key, text]) => {
      if (OF_THE_HOST.test(key)) {
        draft.note(name, `Its ${key} is left out: the room sets its own.`);
        return [];
      }
      if (LOOKS_SECRET.test(key) && !text.includes('{') && text !== '')
        draft.note(
          name,
          `${key} was copied into the policy as plain text. Move it to the vault or to {env:NAME}, so that it is also redacted.`,
        );
      return [[key, references(text)] as const];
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
    draft.add('servers', name, {
      ...common,
      url: references(url),
      transport,
      headers: converted(server.headers),
    });
    return name;
  }
  // Paths and program names are not secret, so they use `{var:…}`, which is not redacted.
  const run = [server.command ?? [], ...server.args]
    .flat()
    .map((each) => references(each).replace(/\{env:(\w*(DIR|HOME|PATH|ROOT|PYTHON)\b)/g, '{var:$1'));
  draft.note(
    undefined,
    'A local server runs in the room. Its program and files must be in the image or the workspace, and npx or uvx needs network.allow.',
  );
  const cwd = server.cwd === '${workspaceFolder}' ? undefined : draft.folder(name, server.cwd);
  draft.add('servers', name, {
    ...common,
    run,
    env: converted({ ...server.env, ...server.environment }),
    cwd,
  });
  return name;
}

/** Creates a format for files that list their servers under one of the top-level `keys`. */
function formatUnder(name: string, keys: string[]): Format {
  const listIn = (config: Fields) => keys.find((key) => isRecord(config[key]));
  return {
    name,
    recognises: (config) =>
      fieldsIn(config[listIn(config) ?? '']).some((each) =>
        ['command', 'url', 'serverUrl', 'httpUrl'].some((key) => key in each),
      ),
    convert(config, draft) {
      const { [listIn(config) ?? '']: servers, ...rest } = config;
      // Validating against an empty shape adds a note that lists the remaining keys.
      draft.read({}, rest);
      draft.note(undefined, 'A server’s tools are called <server>__<tool>.');
      for (const [key, value] of Object.entries(isRecord(servers) ? servers : {}))
        convertServer(key, value, draft);
    },
  };
}

export const ostwin = formatUnder('ostwin', ['mcp']);
export const mcpServers = formatUnder('mcp-servers', ['mcpServers', 'servers']);
