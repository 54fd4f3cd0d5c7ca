/** Decides under which names a caller sees and calls a server's tools. This module does no I/O. */
import type { Caller } from '../../calls/caller.ts';
import { redactMcp } from '../../calls/redaction.ts';
import type { ToolDefinition } from '../../calls/tool.ts';
import { SERVER_TOOL_SEPARATOR, toListedName } from '../../policy/roles/server-grants.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { ToolList } from './tool-list.ts';

type Access = Pick<Caller, 'policy' | 'role'>;

/** What one caller sees of a server's tools. All text is redacted. */
export interface VisibleTools {
  tools: ToolDefinition[];
  omitted: { name?: string; reason: string }[];
}

const listCallableNames = ({ tools, omitted }: ToolList) => [
  ...tools.map(({ name }) => name),
  ...omitted.flatMap(({ name, isCallable }) => (isCallable && name !== undefined ? [name] : [])),
];

/**
 * Returns a function that gives a tool's names and says whether the caller may use it. `listedName` is `undefined` if
 * another tool of the server, or a command of the policy, already has that name.
 */
function createResolver(server: string, list: ToolList, { policy, role }: Access) {
  const prefix = server + SERVER_TOOL_SEPARATOR;
  const fullNames = listCallableNames(list).map((name) => prefix + name);
  // Later entries win, so a tool that really has a name keeps it.
  const owners = new Map([
    ...fullNames.toSorted().map((fullName) => [toListedName(fullName), fullName] as const),
    ...fullNames.map((fullName) => [fullName, fullName] as const),
  ]);
  return (name: string) => {
    const fullName = prefix + name;
    const candidate = toListedName(fullName);
    const isTaken = (owners.get(candidate) ?? fullName) !== fullName || policy.commands.has(candidate);
    const listedName = isTaken ? undefined : candidate;
    const isAllowed =
      role.serverTools.allowsTool(fullName, listedName ?? fullName) && !policy.commands.has(fullName);
    return { name, fullName, listedName, isAllowed };
  };
}

/** Returns the server's own name for the tool that was called, or `undefined` if the caller may use no such tool. */
export function findUpstreamName(
  server: string,
  list: ToolList,
  caller: Access,
  calledName: string,
): string | undefined {
  const tool = listCallableNames(list)
    .map(createResolver(server, list, caller))
    .find(({ fullName, listedName }) => calledName === fullName || calledName === listedName);
  return tool?.isAllowed ? tool.name : undefined;
}

/**
 * Removes `x-mcp-header` annotations, which ask a client to copy a parameter into an HTTP header. The gateway does that
 * itself in its upstream request, and does not read such headers from its own clients.
 */
const stripHeaderAnnotations = (schema: ToolDefinition['inputSchema']) =>
  JSON.parse(
    JSON.stringify(schema, (key, value: unknown) => (key === 'x-mcp-header' ? undefined : value)),
  ) as ToolDefinition['inputSchema'];

/** Returns the tools that the caller's role grants, under their listed names, and those of them that are left out. */
export function selectVisibleTools(
  server: string,
  list: ToolList,
  caller: Access,
  redactor: Redactor,
): VisibleTools {
  const resolve = createResolver(server, list, caller);
  const visible: VisibleTools = { tools: [], omitted: [] };
  const omit = (fullName: string | undefined, reason: string) =>
    visible.omitted.push({ name: redactor.redactText(fullName), reason: redactor.redactText(reason) });
  for (const tool of list.tools) {
    const { fullName, listedName, isAllowed } = resolve(tool.name);
    if (!isAllowed) continue;
    if (listedName === undefined) omit(fullName, 'Another tool has the name under which it would be listed.');
    // Renaming could change a secret just enough to escape redaction.
    else if (redactor.redactText(tool.name) !== tool.name) omit(fullName, 'Its name contains a secret.');
    else {
      const redacted = redactMcp(tool, redactor);
      visible.tools.push({
        ...redacted,
        name: listedName,
        inputSchema: stripHeaderAnnotations(redacted.inputSchema),
      });
    }
  }
  for (const { name, reason } of list.omitted) {
    const tool = name === undefined ? undefined : resolve(name);
    if (tool?.isAllowed !== false) omit(tool?.fullName, reason);
  }
  return visible;
}
