/** Serves the resources that the policy defines: static text and files, and the output of commands. */
import { ProtocolError, ProtocolErrorCode, type ReadResourceResult } from '@modelcontextprotocol/server';
import type { Caller } from '../../calls/caller.ts';
import type { ToolDispatcher } from '../../calls/tool-dispatcher.ts';
import { redactContent } from '../../calls/redaction.ts';
import type { CallResult } from '../../calls/result.ts';
import type { CallContext } from '../../calls/tool.ts';
import type { Role, ToolResource } from '../../policy/policy.ts';
import { parseResourceArguments } from '../../policy/content/tool-resource.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import { toProtocolError } from '../results.ts';

type ResourceContents = ReadResourceResult['contents'];

/** Bounds the time spent matching URI templates, which grows with the length of the URI. */
const MAX_URI_LENGTH = 8192;

const listStaticResources = ({ resources }: Role) =>
  [...resources.values()].filter((each) => 'content' in each);

/**
 * Returns the role's resources that run a command. A resource does not grant access to its command, so it is omitted
 * if the role lacks that command.
 */
export function listToolResources({ resources, tools }: Role): ToolResource[] {
  return [...resources.values()]
    .filter((each) => 'command' in each)
    .filter(({ command }) => tools.has(command.name));
}

export function listPolicyResources(role: Role) {
  const toolResources = listToolResources(role);
  return {
    resources: [
      ...listStaticResources(role),
      ...toolResources.filter(({ variables }) => variables.length === 0),
    ].map((resource) => {
      const { uri, name, description, mimeType } = resource;
      return { uri, name, description, mimeType, size: 'size' in resource ? resource.size : undefined };
    }),
    templates: toolResources
      .filter(({ variables }) => variables.length > 0)
      .map(({ uri: uriTemplate, name, description, mimeType }) => ({
        uriTemplate,
        name,
        description,
        mimeType,
      })),
  };
}

/** Converts a command's result to resource contents. Throws a `ProtocolError` if there is no complete, valid output. */
function toResourceContents(
  result: CallResult,
  uri: string,
  { command, mimeType }: ToolResource,
): ResourceContents {
  const { status, stdout, stdoutBytes, json } = result.data;
  if (status !== 'succeeded') throw toProtocolError(result);
  if (result.contentBlocks)
    return result.contentBlocks.map((block) => {
      if (block.type === 'text') return { uri, mimeType: mimeType ?? 'text/plain', text: block.text };
      if (block.type !== 'resource') return { uri, mimeType: block.mimeType, blob: block.data };
      return command.output?.type === 'file'
        ? { ...block.resource, uri, mimeType: mimeType ?? block.resource.mimeType }
        : block.resource;
    });
  if (json !== undefined)
    return [{ uri, mimeType: mimeType ?? 'application/json', text: JSON.stringify(json) }];
  // The output is not of the type that the tool declares. The result's message says why.
  if (command.output && command.output.type !== 'text') throw toProtocolError(result);
  if (Number(stdoutBytes) > command.maxOutput) {
    const message = `The output is longer than the "maxOutput" of ${command.name}. Call that tool instead.`;
    throw new ProtocolError(ProtocolErrorCode.InternalError, message);
  }
  return [{ uri, mimeType: mimeType ?? 'text/plain', text: String(stdout) }];
}

/** Reads a resource, running its command if it has one. Returns `undefined` if none of the role's matches the URI. */
export async function readPolicyResource(
  dispatcher: ToolDispatcher,
  caller: Caller,
  uri: string,
  context: CallContext,
  redactor: Redactor,
): Promise<ResourceContents | undefined> {
  const staticResource = listStaticResources(caller.role).find((each) => each.uri === uri);
  if (staticResource)
    return [{ uri, mimeType: staticResource.mimeType, ...redactContent(staticResource.content, redactor) }];
  if (uri.length > MAX_URI_LENGTH) return undefined;
  for (const resource of listToolResources(caller.role).sort(
    (a, b) => a.variables.length - b.variables.length,
  )) {
    const args = parseResourceArguments(uri, resource);
    if (!args) continue;
    const result = await dispatcher.call(caller, resource.command.name, args, {
      ...context,
      waitUntilDone: true,
    });
    return toResourceContents(
      result,
      redactor.hasSecret(Object.values(args)) ? redactor.redactText(uri) : uri,
      resource,
    );
  }
  return undefined;
}
