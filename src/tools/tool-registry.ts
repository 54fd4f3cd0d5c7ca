import { randomBytes } from 'node:crypto';
import type { RuntimeDefinitions } from '../calls/runtime-definitions.ts';
import type { EventBus } from '../calls/event-bus.ts';
import type { OperationLookup } from '../calls/operations/operation-lookup.ts';
import { OPERATION_FIELDS, buildOutputSchema } from '../calls/result.ts';
import type { Tool, ToolFinder } from '../calls/tool.ts';
import { bindVariants } from '../policy/commands/bind-variants.ts';
import { buildInputSchema } from '../policy/commands/input-schema.ts';
import type { BuiltInName } from '../policy/built-in-tools.ts';
import type { Command } from '../policy/policy.ts';
import { resolveSandbox } from '../policy/sandboxes/resolve-sandbox.ts';
import type { RoomRegistry } from '../rooms/room-registry.ts';
import type { Store } from '../store/store.ts';
import type { BuiltInToolFactory } from './define-tool.ts';
import { createBundleTools } from './bundle-tools.ts';
import { createOperationOutputTool } from './operations/output-tool.ts';
import { createOperationTools } from './operations/operation-tools.ts';
import { createGetPromptTool } from './prompt-tool.ts';
import { createRoomTools } from './room-tools.ts';
import { createUpstreamManagementTools } from './upstreams/management-tools.ts';
import type { UpstreamProxy } from './upstreams/upstream-proxy.ts';
import { createChannelTools } from './teamwork/channel-tools.ts';
import { createGatesTool } from './teamwork/gates-tool.ts';
import { createMemoryTools } from './teamwork/memory-tools.ts';
import { createPresetTools } from './teamwork/preset-tools.ts';
import { createRoleTools } from './teamwork/role-tools.ts';
import { createSkillReadTool } from './teamwork/skill-tool.ts';
import type { WorkspaceClient } from './workspace/workspace-client.ts';
import { createWorkspaceBrowseTools } from './workspace/browse-tools.ts';
import { createWorkspaceReadTool } from './workspace/read-tool.ts';
import { createWorkspaceWriteTools } from './workspace/write-tools.ts';
import { describeConstraints } from '../policy/commands/describe-constraints.ts';

const COMMAND_OUTPUT_SCHEMA = buildOutputSchema(OPERATION_FIELDS);
const createNonce = () => randomBytes(6).toString('hex');

export function createCommandTool(command: Command): Tool {
  const { name, description, annotations, parameters } = command;
  const inputSchema = describeConstraints(buildInputSchema(command));
  return {
    definition: {
      name,
      title: annotations?.title,
      description,
      inputSchema,
      outputSchema: COMMAND_OUTPUT_SCHEMA,
      annotations,
    },
    isBuiltIn: false,
    callClass: 'work',
    unauditedArguments: [...parameters.values()]
      .filter(({ stdin, file }) => stdin || file)
      .map((parameter) => parameter.name),
    vaultSecrets: command.secrets.vault,
    bind: (args, role, callTimeValues) => ({
      kind: 'command',
      command,
      sandbox: resolveSandbox(role, command),
      variants: bindVariants(command, args, createNonce, callTimeValues),
    }),
  };
}

export interface ToolFinderDeps {
  rooms: RoomRegistry;
  workspace: WorkspaceClient;
  lookup: OperationLookup;
  upstreams: UpstreamProxy;
  definitions: RuntimeDefinitions;
  events: EventBus;
  store: Store;
}

/** Returns a function that finds a tool by name. A tool of the policy overrides a built-in tool of the same name. */
export function createToolFinder({
  rooms,
  workspace,
  lookup,
  upstreams,
  definitions,
  events,
  store,
}: ToolFinderDeps): ToolFinder {
  const commandTools = new WeakMap<Command, Tool>();
  const findTool: ToolFinder = (policy, name) => {
    const command = policy.commands.get(name);
    if (command && !commandTools.has(command)) commandTools.set(command, createCommandTool(command));
    return command ? commandTools.get(command) : (builtIns.get(name) ?? upstreams.findTool(policy, name));
  };
  const factories: Record<BuiltInName, BuiltInToolFactory> = {
    workspace_read: createWorkspaceReadTool(workspace),
    ...createWorkspaceBrowseTools(workspace),
    ...createWorkspaceWriteTools(workspace),
    ...createOperationTools(lookup),
    operation_output: createOperationOutputTool(lookup),
    ...createRoomTools(rooms),
    ...createChannelTools(store.channels, events, rooms.activity),
    ...createMemoryTools(store.memories),
    ...createRoleTools(definitions),
    ...createPresetTools(definitions, events),
    room_run_gates: createGatesTool,
    skill_read: createSkillReadTool,
    ...createUpstreamManagementTools(upstreams),
    ...createBundleTools(findTool),
    get_prompt: createGetPromptTool,
  };
  const builtIns = new Map(Object.entries(factories).map(([name, createTool]) => [name, createTool(name)]));
  return findTool;
}
