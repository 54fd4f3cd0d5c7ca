import { z } from 'zod';
import { type RuntimeDefinitions, presetScope } from '../../calls/runtime-definitions.ts';
import type { Caller } from '../../calls/caller.ts';
import type { EventBus } from '../../calls/event-bus.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { Refusal } from '../../errors.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import { createPreset } from '../../policy/roles/preset.ts';
import { TOOL_NAME } from '../../policy/schema/tool.ts';
import {
  ADDITIVE_HINTS,
  assertNoSecret,
  defineBuiltInTool,
  DESTRUCTIVE_HINTS,
  successResult,
} from '../define-tool.ts';

const MAX_ARGUMENT_BYTES = 16 * 1024;

export function createPresetTools({ store }: RuntimeDefinitions, events: EventBus) {
  const publishChange = ({ tenant, room }: Caller) => events.publish({ kind: 'presets', tenant, room });

  const setTool = defineBuiltInTool({
    description:
      'Save one of your commands, with some arguments fixed, as a new tool for everyone in this room who has that command.',
    input: {
      name: z.string().regex(TOOL_NAME),
      tool: z.string().max(128),
      arguments: z.record(z.string(), z.unknown()).default({}),
      description: z.string().max(1000).optional(),
    },
    output: { name: 'string' },
    annotations: ADDITIVE_HINTS,
    async run(args, { caller, redactor }) {
      const preset = createPreset(caller.policy, caller.role, {
        ...args,
        description: redactor.redactText(args.description),
      });
      assertNoSecret(redactor, 'the preset’s name or arguments', [
        preset.name,
        Object.values(preset.arguments),
      ]);
      if (Buffer.byteLength(JSON.stringify(preset.arguments)) > MAX_ARGUMENT_BYTES)
        throw new Refusal('invalid_arguments', 'A preset’s arguments must not exceed 16 KiB.');
      await refuseOnStoreError(store.add(presetScope(caller), preset.name, preset));
      publishChange(caller);
      return successResult(`${preset.name} is now a tool of this room.`, { name: preset.name });
    },
  });

  const deleteTool = defineBuiltInTool({
    description: 'Delete a preset of this room.',
    input: { name: z.string().max(128) },
    output: {},
    annotations: DESTRUCTIVE_HINTS,
    async run({ name }, { caller }) {
      if (!(await refuseOnStoreError(store.remove(presetScope(caller), name))))
        throw new Refusal('not_found', `The room has no preset ${quoteForMessage(name)}.`);
      publishChange(caller);
      return successResult('Deleted.', {});
    },
  });

  return { command_set: setTool, command_delete: deleteTool };
}
