import { z } from 'zod';
import { type Additions, presetsOf } from '../../calls/additions.ts';
import type { Caller } from '../../calls/caller.ts';
import type { Notices } from '../../calls/notices.ts';
import { fromStore } from '../../calls/recorder.ts';
import { Refusal } from '../../errors.ts';
import { quoted } from '../../policy/names.ts';
import { makePreset } from '../../policy/roles/presets.ts';
import { TOOL_NAME } from '../../policy/schema/tool.ts';
import { ADDS, assertNoSecret, builtIn, CHANGES, succeeded } from '../built-in.ts';

const MAX_BYTES = 16 * 1024;

export function presetTools({ records }: Additions, notices: Notices) {
  const changed = ({ tenant, room }: Caller) => notices.publish({ kind: 'presets', tenant, room });

  const set = builtIn({
    description:
      'Save one of your commands, with some arguments fixed, as a new tool for everyone in this room who has that command.',
    input: {
      name: z.string().regex(TOOL_NAME),
      tool: z.string().max(128),
      arguments: z.record(z.string(), z.unknown()).default({}),
      description: z.string().max(1000).optional(),
    },
    output: { name: 'string' },
    annotations: ADDS,
    async run(wanted, { caller, redactor }) {
      const preset = makePreset(caller.policy, caller.role, {
        ...wanted,
        description: redactor.text(wanted.description),
      });
      assertNoSecret(redactor, 'the preset’s name or arguments', [
        preset.name,
        Object.values(preset.arguments),
      ]);
      if (Buffer.byteLength(JSON.stringify(preset.arguments)) > MAX_BYTES)
        throw new Refusal('invalid_arguments', 'A preset’s arguments must not exceed 16 KiB.');
      await fromStore(records.add(presetsOf(caller), preset.name, preset));
      changed(caller);
      return succeeded(`${preset.name} is now a tool of this room.`, { name: preset.name });
    },
  });

  const remove = builtIn({
    description: 'Delete a preset of this room.',
    input: { name: z.string().max(128) },
    output: {},
    annotations: CHANGES,
    async run({ name }, { caller }) {
      if (!(await fromStore(records.remove(presetsOf(caller), name))))
        throw new Refusal('not_found', `The room has no preset ${quoted(name)}.`);
      changed(caller);
      return succeeded('Deleted.', {});
    },
  });

  return { command_set: set, command_delete: remove };
}
