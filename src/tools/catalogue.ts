import { randomBytes } from 'node:crypto';
import type { Additions } from '../calls/additions.ts';
import type { Notices } from '../calls/notices.ts';
import type { OperationLookup } from '../calls/operation-lookup.ts';
import { OPERATION_FIELDS, outputSchema } from '../calls/result.ts';
import type { Tool, ToolFinder } from '../calls/tool.ts';
import { bindVariants } from '../policy/commands/bind.ts';
import { inputSchemaOf } from '../policy/commands/input-schema.ts';
import type { BuiltInName } from '../policy/built-ins.ts';
import type { Command } from '../policy/policy.ts';
import { sandboxFor } from '../policy/sandbox.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { Store } from '../store/store.ts';
import type { BuiltIn } from './built-in.ts';
import { bundleTools } from './bundle-tools.ts';
import { operationOutput } from './operation-output.ts';
import { operationTools } from './operation-tools.ts';
import { getPrompt } from './prompt-tool.ts';
import { roomTools } from './room-tools.ts';
import { serverTools } from './servers/server-tools.ts';
import type { Servers } from './servers/servers.ts';
import { channelTools } from './teamwork/channel-tools.ts';
import { gatesTool } from './teamwork/gates-tool.ts';
import { memoryTools } from './teamwork/memory-tools.ts';
import { presetTools } from './teamwork/preset-tools.ts';
import { roleTools } from './teamwork/role-tools.ts';
import { skillRead } from './teamwork/skill-tool.ts';
import type { WorkspaceAccess } from './workspace-access.ts';
import { browsingTools } from './workspace-browsing.ts';
import { workspaceRead } from './workspace-read.ts';
import { writingTools } from './workspace-writing.ts';

const COMMAND_OUTPUT = outputSchema(OPERATION_FIELDS);
const nonce = () => randomBytes(6).toString('hex');

export function commandTool(command: Command): Tool {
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
    unaudited: [...parameters.values()]
      .filter(({ stdin, file }) => stdin || file)
      .map((parameter) => parameter.name),
    vault: command.secrets.vault,
    bind: (args, role, late) => ({
      kind: 'command',
      command,
      sandbox: sandboxFor(role, command),
      variants: bindVariants(command, args, nonce, late),
    }),
  };
}

export interface CatalogueParts {
  rooms: Rooms;
  workspace: WorkspaceAccess;
  lookup: OperationLookup;
  servers: Servers;
  additions: Additions;
  notices: Notices;
  store: Store;
}

/** Returns a function that finds a tool by name. A tool of the policy overrides a built-in tool of the same name. */
export function catalogue({
  rooms,
  workspace,
  lookup: operations,
  servers,
  additions,
  notices,
  store,
}: CatalogueParts): ToolFinder {
  const commands = new WeakMap<Command, Tool>();
  const find: ToolFinder = (policy, name) => {
    const command = policy.commands.get(name);
    if (command && !commands.has(command)) commands.set(command, commandTool(command));
    return command ? commands.get(command) : (builtIns.get(name) ?? servers.find(policy, name));
  };
  const makers: Record<BuiltInName, BuiltIn> = {
    workspace_read: workspaceRead(workspace),
    ...browsingTools(workspace),
    ...writingTools(workspace),
    ...operationTools(operations),
    operation_output: operationOutput(operations),
    ...roomTools(rooms),
    ...channelTools(store.channels, notices, rooms.activity),
    ...memoryTools(store.memories),
    ...roleTools(additions),
    ...presetTools(additions, notices),
    room_run_gates: gatesTool,
    skill_read: skillRead,
    ...serverTools(servers),
    ...bundleTools(find),
    get_prompt: getPrompt,
  };
  const builtIns = new Map(Object.entries(makers).map(([name, make]) => [name, make(name)]));
  return find;
}
