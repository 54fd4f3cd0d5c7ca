import type { Invocation } from '../policy/commands/bind.ts';
import { Redactor } from '../secrets/redactor.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import type { Caller } from './caller.ts';

const MAX_TEXT = 1024;
const MAX_ITEMS = 256;
/** The size limit for all the arguments of one record. Its argv gets the same limit separately. */
const BUDGET = 16 * 1024;

/** What an audit record says about a call, apart from its outcome: who called which tool, and with what. */
export type CallFacts = Pick<AuditRecord, 'address' | 'arguments' | 'argv' | 'furtherArgv'> &
  Required<Pick<AuditRecord, 'tenant' | 'room' | 'subject' | 'role' | 'tool'>>;

interface Clipping {
  left: number;
  redactor: Redactor;
  /** The tool's declared parameters. Their names do not come from the caller, so they are not redacted. */
  parameters?: object;
}

/** Returns a redacted copy of a caller's value, limited in size and depth. `…` marks whatever was left out. */
function clip(written: unknown, budget: Clipping, depth = 0): unknown {
  // Redact before truncating, because half of a secret would not be recognized.
  const value = typeof written === 'object' ? written : budget.redactor.json(written);
  budget.left -= 8;
  if (typeof value === 'string') {
    const limit = Math.max(0, Math.min(MAX_TEXT, budget.left));
    budget.left -= Math.min(value.length, limit);
    // Copy the text, because a slice would keep the whole of a large string in memory.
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

/**
 * Builds a call's audit context from redacted and truncated arguments. If the name `tool` is the caller's own text,
 * redact it first.
 */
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
  // The cast is safe: `truncate` returns an object for an object.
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
  // The cast is safe: `truncate` returns an array of strings for an array of strings.
  const clipped = (words: string[]) => clip(words, budget) as string[];
  return {
    argv: clipped(argv),
    ...(further.length > 0 && { furtherArgv: further.map((step) => clipped(step.argv)) }),
  };
}
