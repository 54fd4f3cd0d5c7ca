import type { OperationLookup } from '../calls/operation-lookup.ts';
import { OPERATION_FIELDS, outputSchema } from '../calls/result.ts';
import type { Tool } from '../calls/tool.ts';
import { bind } from '../policy/bind.ts';
import type { BuiltInName } from '../policy/grants.ts';
import { inputSchemaOf } from '../policy/input-schema.ts';
import type { Command, Policy } from '../policy/policy.ts';
import { sandboxFor } from '../policy/sandbox.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { BuiltIn } from './built-in.ts';
import { operationOutput } from './operation-output.ts';
import { operationTools } from './operation-tools.ts';
import { roomTools } from './room-tools.ts';
import { WorkspaceAccess } from './workspace-access.ts';
import { browsingTools } from './workspace-browsing.ts';
import { workspaceRead } from './workspace-read.ts';
import { writingTools } from './workspace-writing.ts';

const COMMAND_OUTPUT = outputSchema(OPERATION_FIELDS);

function commandTool(command: Command): Tool {
  const { name, description, annotations, parameters } = command;
  const inputSchema = inputSchemaOf(command);
  return {
    listing: {
      name,
      title: annotations?.title,
      description,
      inputSchema,
      outputSchema: COMMAND_OUTPUT,
      annotations,
    },
    builtIn: false,
    lane: 'work',
    unaudited: [...parameters.values()].filter(({ stdin }) => stdin).map((parameter) => parameter.name),
    bind: (args, role) => ({
      kind: 'command',
      command,
      sandbox: sandboxFor(role, command),
      invocation: bind(command, args),
    }),
  };
}

/** Every tool by name. A tool of the policy hides a built-in one of the same name. */
export function catalogue(policy: Policy, rooms: Rooms, operations: OperationLookup): Map<string, Tool> {
  const workspace = new WorkspaceAccess(rooms);
  const builtIns: Record<BuiltInName, BuiltIn> = {
    workspace_read: workspaceRead(workspace),
    ...browsingTools(workspace),
    ...writingTools(workspace),
    ...operationTools(operations),
    operation_output: operationOutput(operations),
    ...roomTools(rooms, policy),
  };
  return new Map([
    ...Object.entries(builtIns).map(([name, make]) => [name, make(name)] as const),
    ...[...policy.commands].map(([name, command]) => [name, commandTool(command)] as const),
  ]);
}
