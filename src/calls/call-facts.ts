import type { Invocation } from '../policy/commands/bind.ts';
import { type Mask, NO_MASK } from '../secrets/mask.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import type { Caller } from './caller.ts';

const MAX_TEXT = 1024;
const MAX_ITEMS = 256;
/** For all the arguments of one record, and again for its argv. */
const BUDGET = 16 * 1024;

/** What the audit log says of a call, but for how it ended. */
export type CallFacts = Pick<AuditRecord, 'address' | 'arguments' | 'argv' | 'furtherArgv'> &
  Required<Pick<AuditRecord, 'tenant' | 'room' | 'subject' | 'role' | 'tool'>>;

/** A copy of a caller's value that is bounded in size and depth, with `…` wherever something is left out. */
function clip(written: unknown, budget: { left: number; mask?: Mask }, depth = 0): unknown {
  // A secret is masked before it can be cut in two.
  const value = typeof written === 'string' && budget.mask ? budget.mask(written) : written;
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
      full ? ['…', '…'] : [String(clip(key, budget)), clip(Reflect.get(value, key), budget, depth + 1)],
    );
    if (full) break;
  }
  return Array.isArray(value) ? kept.map(([, each]) => each) : Object.fromEntries(kept);
}

export function factsOf(
  caller: Caller,
  tool: string,
  args: Record<string, unknown>,
  unaudited: string[],
  mask = NO_MASK,
): CallFacts {
  const { tenant, room, subject, role, address } = caller;
  const shown =
    unaudited.length === 0
      ? args
      : Object.fromEntries(Object.entries(args).filter(([key]) => !unaudited.includes(key)));
  // The cast is safe: `clip` keeps an object an object.
  const clipped = clip(shown, { left: BUDGET, mask }) as Record<string, unknown>;
  return {
    tenant,
    room,
    subject,
    role: role.name,
    address,
    tool: String(clip(tool, { left: 256, mask })),
    arguments: clipped,
  };
}

export function auditedArgv(
  { argv, further }: Pick<Invocation, 'argv' | 'further'>,
  mask = NO_MASK,
): Pick<CallFacts, 'argv' | 'furtherArgv'> {
  const budget = { left: BUDGET };
  // The cast is safe: `clip` keeps a list of strings one.
  const clipped = (words: string[]) => clip(mask(words), budget) as string[];
  return {
    argv: clipped(argv),
    ...(further.length > 0 && { furtherArgv: further.map((step) => clipped(step.argv)) }),
  };
}
