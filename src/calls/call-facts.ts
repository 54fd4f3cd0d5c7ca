import type { Invocation } from '../policy/commands/bind.ts';
import { Redactor } from '../secrets/redactor.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import type { Caller } from './caller.ts';

const MAX_TEXT = 1024;
const MAX_ITEMS = 256;
/** For all the arguments of one record, and again for its argv. */
const BUDGET = 16 * 1024;

/** What the audit log says of a call, but for how it ended. */
export type CallFacts = Pick<AuditRecord, 'address' | 'arguments' | 'argv' | 'furtherArgv'> &
  Required<Pick<AuditRecord, 'tenant' | 'room' | 'subject' | 'role' | 'tool'>>;

interface Clipping {
  left: number;
  redactor: Redactor;
  /** The tool's own parameters, whose names are not the caller's text. */
  parameters?: object;
}

/** A copy of a caller's value that is redacted, and bounded in size and depth, with `…` wherever something is left out. */
function clip(written: unknown, budget: Clipping, depth = 0): unknown {
  // A secret is redacted before it can be cut in two.
  const value = typeof written === 'object' ? written : budget.redactor.json(written);
  budget.left -= 8;
  if (typeof value === 'string') {
    const limit = Math.max(0, Math.min(MAX_TEXT, budget.left));
    budget.left -= Math.min(value.length, limit);
    // A copy, since a slice would keep the whole of a large text in memory.
    return value.length <= limit ? value : `${Buffer.from(value.slice(0, limit)).toString()}…`;
  }
  if (typeof value !== 'object' || value === null) return value;
  if (depth > 2) return '…';
  const kept: [string, unknown][] = [];
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const full = kept.length === MAX_ITEMS || budget.left <= 0;
    kept.push(
      full ? ['…', '…'] : [clipKey(key, budget, depth), clip(Reflect.get(value, key), budget, depth + 1)],
    );
    if (full) break;
  }
  return Array.isArray(value) ? kept.map(([, each]) => each) : Object.fromEntries(kept);
}

function clipKey(key: string | number, budget: Clipping, depth: number): string {
  if (depth > 0 || !Object.hasOwn(budget.parameters ?? {}, key)) return String(clip(key, budget));
  budget.left -= 8 + String(key).length;
  return String(key);
}

/** `tool` must have been redacted where it is the caller's invention. */
export function factsOf(
  caller: Caller,
  tool: string,
  args: Record<string, unknown>,
  unaudited: string[],
  redactor = Redactor.NONE,
  parameters?: object,
): CallFacts {
  const { tenant, room, subject, role, address } = caller;
  const shown =
    unaudited.length === 0
      ? args
      : Object.fromEntries(Object.entries(args).filter(([key]) => !unaudited.includes(key)));
  // The cast is safe: `clip` keeps an object an object.
  const clipped = clip(shown, { left: BUDGET, redactor, parameters }) as Record<string, unknown>;
  return {
    tenant,
    room,
    subject,
    role: role.name,
    address,
    tool: String(clip(tool, { left: 256, redactor: Redactor.NONE })),
    arguments: clipped,
  };
}

export function auditedArgv(
  { argv, further }: Pick<Invocation, 'argv' | 'further'>,
  redactor = Redactor.NONE,
): Pick<CallFacts, 'argv' | 'furtherArgv'> {
  const budget = { left: BUDGET, redactor };
  // The cast is safe: `clip` keeps a list of strings one.
  const clipped = (words: string[]) => clip(words, budget) as string[];
  return {
    argv: clipped(argv),
    ...(further.length > 0 && { furtherArgv: further.map((step) => clipped(step.argv)) }),
  };
}
