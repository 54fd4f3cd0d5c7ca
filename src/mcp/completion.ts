import type { CompleteRequestParams, CompleteResult } from '@modelcontextprotocol/server';
import type { Role } from '../policy/policy.ts';
import { toolResourcesOf } from './policy-resources.ts';

const MAX_VALUES = 100;

function choicesFor(role: Role, ref: CompleteRequestParams['ref'], name: string): string[] | undefined {
  if (ref.type === 'ref/prompt')
    return role.prompts.get(ref.name)?.arguments.find((each) => each.name === name)?.suggestions;
  const resource = toolResourcesOf(role).find(({ uri }) => uri === ref.uri);
  return resource?.command.parameters.get(name)?.rules.enum?.map(String);
}

/** Returns the suggested values for a prompt argument or URI variable that start with what the user has typed. */
export function complete(
  role: Role,
  ref: CompleteRequestParams['ref'],
  { name, value }: CompleteRequestParams['argument'],
): CompleteResult['completion'] {
  const found = (choicesFor(role, ref, name) ?? []).filter((each) =>
    each.toLowerCase().startsWith(value.toLowerCase()),
  );
  return { values: found.slice(0, MAX_VALUES), total: found.length, hasMore: found.length > MAX_VALUES };
}
