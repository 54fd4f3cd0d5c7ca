/** A preset is a command with some of its arguments fixed, saved under a name in one room. This module does no I/O. */
import { Refusal } from '../../errors.ts';
import { checkArguments } from '../commands/check-arguments.ts';
import { convertArguments } from '../commands/convert-arguments.ts';
import { buildInputSchema } from '../commands/input-schema.ts';
import { BUILT_IN_TOOL_NAMES } from '../built-in-tools.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import type { Command, Policy, Role } from '../policy.ts';
import { parseServerName } from './server-grants.ts';

/** A preset as it is stored in JSON, so its field names must not change. */
export interface Preset {
  name: string;
  tool: string;
  arguments: Record<string, unknown>;
  description?: string;
  /** The name of the role that created the preset. */
  maker: string;
}

const isNameTaken = ({ commands }: Policy, name: string) =>
  commands.has(name) ||
  BUILT_IN_TOOL_NAMES.some((each) => each === name) ||
  parseServerName(name) !== undefined;

/** Throws a `Refusal` if the creator does not have the command, the name is taken, or an argument is invalid. */
export function createPreset(policy: Policy, creator: Role, request: Omit<Preset, 'maker'>): Preset {
  const command = creator.tools.has(request.tool) ? policy.commands.get(request.tool) : undefined;
  const creatorCommands = [...creator.tools].filter((name) => policy.commands.has(name));
  if (!command)
    throw new Refusal(
      'permission_denied',
      `Your role has no command ${quoteForMessage(request.tool)}.${didYouMean(request.tool, creatorCommands)}`,
    );
  if (isNameTaken(policy, request.name))
    throw new Refusal(
      'edit_conflict',
      `The name ${quoteForMessage(request.name)} belongs to another tool. Choose another, without "__".`,
    );
  const args = convertArguments(request.arguments, buildInputSchema(command));
  checkArguments(
    new Map([...command.parameters].map(([name, parameter]) => [name, { ...parameter, required: false }])),
    args,
  );
  return { ...request, arguments: args, maker: creator.name };
}

/**
 * Returns a preset's command without the parameters that the preset fixes. Returns `undefined` unless both the creator
 * and the caller have the command, or if another tool has taken the preset's name.
 */
export function resolvePreset(
  policy: Policy,
  preset: Preset,
  creator: Role | undefined,
  caller: Role,
): Command | undefined {
  const command = policy.commands.get(preset.tool);
  if (
    !command ||
    !creator?.tools.has(preset.tool) ||
    !caller.tools.has(preset.tool) ||
    isNameTaken(policy, preset.name)
  )
    return undefined;
  return {
    ...command,
    name: preset.name,
    description: `${preset.description ? `${preset.description}\n` : ''}Runs ${preset.tool} with ${JSON.stringify(preset.arguments)}.`,
    parameters: new Map([...command.parameters].filter(([name]) => !Object.hasOwn(preset.arguments, name))),
  };
}
