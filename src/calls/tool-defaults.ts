/** Applies a policy's `toolDefaults` to the calls of built-in tools, and to their definitions. */
import { convertArguments } from '../policy/commands/convert-arguments.ts';
import { describeConstraints } from '../policy/commands/describe-constraints.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { isRecord } from '../util/json-values.ts';
import type { Tool, ToolDefinition } from './tool.ts';

const findDefaults = ({ isBuiltIn, definition }: Tool, policy: Policy) =>
  isBuiltIn ? policy.toolDefaults.get(definition.name) : undefined;

/** Returns a caller's arguments, converted to their parameters' types and with the policy's defaults filled in. */
export function prepareArguments(tool: Tool, policy: Policy, args: Record<string, unknown>) {
  return { ...findDefaults(tool, policy), ...convertArguments(args, tool.definition.inputSchema) };
}

/** Returns a tool's definition as a caller sees it. */
export function describeTool(tool: Tool, policy: Policy, role: Role): ToolDefinition {
  const definition = tool.definitionForRole?.(role) ?? tool.definition;
  if (!tool.isBuiltIn || !isRecord(definition.inputSchema.properties)) return definition;
  const properties = { ...definition.inputSchema.properties };
  for (const [name, value] of Object.entries(findDefaults(tool, policy) ?? {}))
    if (isRecord(properties[name])) properties[name] = { ...properties[name], default: value };
  return { ...definition, inputSchema: describeConstraints({ ...definition.inputSchema, properties }) };
}
