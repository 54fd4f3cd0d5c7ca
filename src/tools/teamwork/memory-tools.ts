import { z } from 'zod';
import { fromStore } from '../../calls/recorder.ts';
import { Refusal } from '../../errors.ts';
import { NAME, quoted } from '../../policy/names.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import { type Memory, MEMORY_LIMITS, type MemoryRecords } from '../../store/memory-records.ts';
import { ADDS, builtIn, CHANGES, READS, succeeded, textUpTo } from '../built-in.ts';

const title = z.string().min(1).max(200);

/** Redacts the title, text and tags. The author, role and room come from the token, so they need no redaction. */
function redactMemory<Written extends Memory>(memory: Written, redactor: Redactor): Written {
  const tags = memory.tags.map((tag) => redactor.text(tag));
  return { ...memory, title: redactor.text(memory.title), text: redactor.text(memory.text), tags };
}

export function memoryTools(records: MemoryRecords) {
  const publish = builtIn({
    description:
      'Save a finding or a decision for every room of your tenant. It replaces any memory with the same title.',
    input: {
      title,
      text: textUpTo(MEMORY_LIMITS.bytes),
      tags: z.array(z.string().regex(NAME)).max(16).default([]),
    },
    output: { replaced: 'boolean' },
    annotations: ADDS,
    unaudited: ['text'],
    async run(memory, { caller: { tenant, subject, role, room }, redactor }) {
      const replaced = await fromStore(
        records.publish(
          tenant,
          redactMemory({ ...memory, author: subject, role: role.name, room }, redactor),
        ),
      );
      return succeeded(replaced ? 'Published, in the place of the one with this title.' : 'Published.', {
        replaced,
      });
    },
  });

  const search = builtIn({
    description:
      'Search the memories that your tenant’s rooms have published. Those that match more words come first.',
    input: { query: z.string().min(1).max(1000), limit: z.int().min(1).max(50).default(10) },
    output: { memories: 'array' },
    annotations: READS,
    async run({ query, limit }, { caller, redactor }) {
      const found = await fromStore(records.search(caller.tenant, query, limit));
      const memories = found.map((memory) => redactMemory(memory, redactor));
      const parts = memories.map(
        (each) =>
          `${JSON.stringify(each.title)}, by ${JSON.stringify(each.author)} in ${each.room}, ${each.at}\n${each.text.replace(/^/gm, '  ')}`,
      );
      return succeeded(parts.join('\n') || '[No memory has these words.]', { memories });
    },
  });

  const remove = builtIn({
    description: 'Delete a memory of your tenant.',
    input: { title },
    output: {},
    annotations: CHANGES,
    async run(args, { caller, redactor }) {
      // Try both forms. A title is stored redacted, unless the secret was added after the memory.
      for (const each of new Set([args.title, redactor.text(args.title)]))
        if (await fromStore(records.remove(caller.tenant, each))) return succeeded('Deleted.', {});
      throw new Refusal('not_found', `No memory has the title ${quoted(args.title)}.`);
    },
  });

  return { memory_publish: publish, memory_search: search, memory_delete: remove };
}
