/** A preset is a command with some of its arguments fixed, saved under a name in one room. This module does no I/O. */
import { Refusal } from '../../errors.ts';
import { checkArguments } from '../commands/arguments.ts';
import { BUILT_INS } from '../built-ins.ts';
import { didYouMean, quoted } from '../names.ts';
import type { Command, Policy, Role } from '../policy.ts';
import { serverOf } from '../server-grants.ts';

/** A preset as it is stored in JSON, so its field names must not change. */
export interface Preset {
  name: string;
  tool: string;
  arguments: Record<string, unknown>;
  description?: string;
  /** The name of the role that created the preset. */
  maker: string;
}

const isTaken = ({ commands }: Policy, name: string) =>
  commands.has(name) || BUILT_INS.some((each) => each === name) || serverOf(name) !== undefined;

/** Throws a `Refusal` if the creator does not have the command, the name is taken, or an argument is invalid. */
export function makePreset(policy: Policy, maker: Role, wanted: Omit<Preset, 'maker'>): Preset {
  const command = maker.tools.has(wanted.tool) ? policy.commands.get(wanted.tool) : undefined;
  const held = [...maker.tools].filter((name) => policy.commands.has(name));
  if (!command)
    throw new Refusal(
      'permission_denied',
      `Your role has no command ${quoted(wanted.tool)}.${didYouMean(wanted.tool, held)}`,
    );
  if (isTaken(policy, wanted.name))
    throw new Refusal(
      'edit_conflict',
      `The name ${quoted(wanted.name)} belongs to another tool. Choose another, without "__".`,
    );
  checkArguments(
    new Map([...command.parameters].map(([name, each]) => [name, { ...each, required: false }])),
    wanted.arguments,
  );
  return { ...wanted, maker: maker.name };
}

/**
 * Returns a preset's command without the parameters that the preset fixes. Returns `undefined` unless both the creator
 * and the caller have the command, or if another tool has taken the preset's name.
 */
export function commandUnder(
  policy: Policy,
  preset: Preset,
  maker: Role | undefined,
  caller: Role,
): Command | undefined {
  const command = policy.commands.get(preset.tool);
  if (
    !command ||
    !maker?.tools.has(preset.tool) ||
    !caller.tools.has(preset.tool) ||
    isTaken(policy, preset.name)
  )
    return undefined;
  return {
    ...command,
    name: preset.name,
    description: `${preset.description ? `${preset.description}\n` : ''}Runs ${preset.tool} with ${JSON.stringify(preset.arguments)}.`,
    parameters: new Map([...command.parameters].filter(([name]) => !Object.hasOwn(preset.arguments, name))),
  };
}
