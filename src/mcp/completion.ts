import type { CompleteRequestParams, CompleteResult } from '@modelcontextprotocol/server';
import type { Role } from '../policy/policy.ts';
import { listToolResources } from './resources/policy-resources.ts';

const MAX_VALUES = 100;

function findSuggestions(role: Role, ref: CompleteRequestParams['ref'], name: string): string[] | undefined {
  if (ref.type === 'ref/prompt')
    return role.prompts.get(ref.name)?.arguments.find((each) => each.name === name)?.suggestions;
  const resource = listToolResources(role).find(({ uri }) => uri === ref.uri);
  return resource?.command.parameters.get(name)?.rules.enum?.map(String);
}

/** Returns the suggested values for a prompt argument or URI variable that start with what the user has typed. */
export function completeArgument(
  role: Role,
  ref: CompleteRequestParams['ref'],
  { name, value }: CompleteRequestParams['argument'],
): CompleteResult['completion'] {
  const matches = (findSuggestions(role, ref, name) ?? []).filter((each) =>
    each.toLowerCase().startsWith(value.toLowerCase()),
  );
  return {
    values: matches.slice(0, MAX_VALUES),
    total: matches.length,
    hasMore: matches.length > MAX_VALUES,
  };
}
