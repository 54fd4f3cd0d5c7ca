import { z } from 'zod';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { Refusal } from '../../errors.ts';
import { NAME_PATTERN } from '../../policy/name-pattern.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import {
  type AgentMemory,
  MEMORY_LIMITS,
  type AgentMemoryStore,
} from '../../store/table-stores/agent-memory-store.ts';
import {
  ADDITIVE_HINTS,
  defineBuiltInTool,
  DESTRUCTIVE_HINTS,
  READ_ONLY_HINTS,
  successResult,
  boundedTextSchema,
} from '../define-tool.ts';

const titleSchema = z.string().min(1).max(200);

/** Redacts the title, text and tags. The author, role and room come from the token, so they need no redaction. */
function redactMemory<MemoryLike extends AgentMemory>(memory: MemoryLike, redactor: Redactor): MemoryLike {
  const tags = memory.tags.map((tag) => redactor.redactText(tag));
  return {
    ...memory,
    title: redactor.redactText(memory.title),
    text: redactor.redactText(memory.text),
    tags,
  };
}

export function createMemoryTools(memoryStore: AgentMemoryStore) {
  const publishTool = defineBuiltInTool({
    description:
      'Save a finding or a decision for every room of your tenant. It replaces any memory with the same title.',
    input: {
      title: titleSchema,
      text: boundedTextSchema(MEMORY_LIMITS.maxTextBytes),
      tags: z.array(z.string().regex(NAME_PATTERN)).max(16).default([]),
    },
    output: { replaced: 'boolean' },
    annotations: ADDITIVE_HINTS,
    unauditedArgs: ['text'],
    async run(memory, { caller: { tenant, subject, role, room }, redactor }) {
      const replaced = await refuseOnStoreError(
        memoryStore.publish(
          tenant,
          redactMemory({ ...memory, author: subject, role: role.name, room }, redactor),
        ),
      );
      return successResult(replaced ? 'Published, in the place of the one with this title.' : 'Published.', {
        replaced,
      });
    },
  });

  const searchTool = defineBuiltInTool({
    description:
      'Search the memories that your tenant’s rooms have published. Those that match more words come first.',
    input: { query: z.string().min(1).max(1000), limit: z.int().min(1).max(50).default(10) },
    output: { memories: 'array' },
    annotations: READ_ONLY_HINTS,
    async run({ query, limit }, { caller, redactor }) {
      const storedMemories = await refuseOnStoreError(memoryStore.search(caller.tenant, query, limit));
      const memories = storedMemories.map((memory) => redactMemory(memory, redactor));
      const formattedMemories = memories.map(
        (memory) =>
          `${JSON.stringify(memory.title)}, by ${JSON.stringify(memory.author)} in ${memory.room}, ${memory.at}\n${memory.text.replace(/^/gm, '  ')}`,
      );
      return successResult(formattedMemories.join('\n') || '[No memory has these words.]', { memories });
    },
  });

  const deleteTool = defineBuiltInTool({
    description: 'Delete a memory of your tenant.',
    input: { title: titleSchema },
    output: {},
    annotations: DESTRUCTIVE_HINTS,
    async run(args, { caller, redactor }) {
      // Try both forms. A title is stored redacted, unless the secret was added after the memory.
      for (const candidateTitle of new Set([args.title, redactor.redactText(args.title)]))
        if (await refuseOnStoreError(memoryStore.remove(caller.tenant, candidateTitle)))
          return successResult('Deleted.', {});
      throw new Refusal('not_found', `No memory has the title ${quoteForMessage(args.title)}.`);
    },
  });

  return { memory_publish: publishTool, memory_search: searchTool, memory_delete: deleteTool };
}
