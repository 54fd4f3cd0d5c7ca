/** Serves the resources that the policy defines: static text and files, and the output of commands. */
import { ProtocolError, ProtocolErrorCode, type ReadResourceResult } from '@modelcontextprotocol/server';
import type { Caller } from '../calls/caller.ts';
import type { Calls } from '../calls/calls.ts';
import { redactContent } from '../calls/redaction.ts';
import type { CallResult } from '../calls/result.ts';
import type { CallContext } from '../calls/tool.ts';
import type { Role, ToolResource } from '../policy/policy.ts';
import { argumentsIn } from '../policy/tool-resources.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { asProtocolError } from './results.ts';

type Contents = ReadResourceResult['contents'];

/** Bounds the time spent matching URI templates, which grows with the length of the URI. */
const MAX_URI = 8192;

const fixedOf = ({ resources }: Role) => [...resources.values()].filter((each) => 'content' in each);

/**
 * Returns the role's resources that run a command. A resource does not grant access to its command, so it is omitted
 * if the role lacks that command.
 */
export function toolResourcesOf({ resources, tools }: Role): ToolResource[] {
  return [...resources.values()]
    .filter((each) => 'command' in each)
    .filter(({ command }) => tools.has(command.name));
}

export function listPolicyResources(role: Role) {
  const made = toolResourcesOf(role);
  return {
    resources: [...fixedOf(role), ...made.filter(({ variables }) => variables.length === 0)].map((each) => {
      const { uri, name, description, mimeType } = each;
      return { uri, name, description, mimeType, size: 'size' in each ? each.size : undefined };
    }),
    templates: made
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
function contentsOf(result: CallResult, uri: string, { command, mimeType }: ToolResource): Contents {
  const { status, stdout, stdoutBytes, json } = result.data;
  if (status !== 'succeeded') throw asProtocolError(result);
  if (result.attachments)
    return result.attachments.map((each) => {
      if (each.type === 'text') return { uri, mimeType: mimeType ?? 'text/plain', text: each.text };
      if (each.type !== 'resource') return { uri, mimeType: each.mimeType, blob: each.data };
      return command.output?.type === 'file'
        ? { ...each.resource, uri, mimeType: mimeType ?? each.resource.mimeType }
        : each.resource;
    });
  if (json !== undefined)
    return [{ uri, mimeType: mimeType ?? 'application/json', text: JSON.stringify(json) }];
  // The output is not of the type that the tool declares. The result's message says why.
  if (command.output && command.output.type !== 'text') throw asProtocolError(result);
  if (Number(stdoutBytes) > command.maxOutput) {
    const tooLong = `The output is longer than the "maxOutput" of ${command.name}. Call that tool instead.`;
    throw new ProtocolError(ProtocolErrorCode.InternalError, tooLong);
  }
  return [{ uri, mimeType: mimeType ?? 'text/plain', text: String(stdout) }];
}

/** Reads a resource, running its command if it has one. Returns `undefined` if none of the role's matches the URI. */
export async function readPolicyResource(
  calls: Calls,
  caller: Caller,
  uri: string,
  context: CallContext,
  redactor: Redactor,
): Promise<Contents | undefined> {
  const fixed = fixedOf(caller.role).find((each) => each.uri === uri);
  if (fixed) return [{ uri, mimeType: fixed.mimeType, ...redactContent(fixed.content, redactor) }];
  if (uri.length > MAX_URI) return undefined;
  for (const resource of toolResourcesOf(caller.role).sort(
    (a, b) => a.variables.length - b.variables.length,
  )) {
    const args = argumentsIn(uri, resource);
    if (!args) continue;
    const result = await calls.call(caller, resource.command.name, args, { ...context, untilEnd: true });
    return contentsOf(
      result,
      redactor.findsSecretIn(Object.values(args)) ? redactor.text(uri) : uri,
      resource,
    );
  }
  return undefined;
}
