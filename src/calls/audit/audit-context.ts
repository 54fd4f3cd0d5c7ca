import type { Invocation } from '../../policy/commands/bind-variants.ts';
import { Redactor } from '../../secrets/redactor.ts';
import type { AuditRecord } from '../../store/table-stores/audit-store.ts';
import type { Caller } from '../caller.ts';

const MAX_STRING_LENGTH = 1024;
const MAX_ITEMS = 256;
/** The size limit for all the arguments of one record. Its argv gets the same limit separately. */
const MAX_TOTAL_LENGTH = 16 * 1024;

/** What an audit record says about a call, apart from its outcome: who called which tool, and with what. */
export type AuditContext = Pick<AuditRecord, 'address' | 'arguments' | 'argv' | 'furtherArgv'> &
  Required<Pick<AuditRecord, 'tenant' | 'room' | 'subject' | 'role' | 'tool'>>;

interface TruncationBudget {
  remaining: number;
  redactor: Redactor;
  /** The tool's declared parameters. Their names do not come from the caller, so they are not redacted. */
  parameters?: object;
}

/** Returns a redacted copy of a caller's value, limited in size and depth. `…` marks whatever was left out. */
function truncate(raw: unknown, budget: TruncationBudget, depth = 0): unknown {
  // Redact before truncating, because half of a secret would not be recognized.
  const value = typeof raw === 'object' ? raw : budget.redactor.redactJson(raw);
  budget.remaining -= 8;
  if (typeof value === 'string') {
    const limit = Math.max(0, Math.min(MAX_STRING_LENGTH, budget.remaining));
    budget.remaining -= Math.min(value.length, limit);
    // Copy the text, because a slice would keep the whole of a large string in memory.
    return value.length <= limit ? value : `${Buffer.from(value.slice(0, limit)).toString()}…`;
  }
  if (typeof value !== 'object' || value === null) return value;
  if (depth > 2) return '…';
  const entries: [string, unknown][] = [];
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const isFull = entries.length === MAX_ITEMS || budget.remaining <= 0;
    entries.push(
      isFull
        ? ['…', '…']
        : [truncateKey(key, budget, depth), truncate(Reflect.get(value, key), budget, depth + 1)],
    );
    if (isFull) break;
  }
  return Array.isArray(value) ? entries.map(([, each]) => each) : Object.fromEntries(entries);
}

function truncateKey(key: string | number, budget: TruncationBudget, depth: number): string {
  if (depth > 0 || !Object.hasOwn(budget.parameters ?? {}, key)) return String(truncate(key, budget));
  budget.remaining -= 8 + String(key).length;
  return String(key);
}

/**
 * Builds a call's audit context from redacted and truncated arguments. If the name `tool` is the caller's own text,
 * redact it first.
 */
export function buildAuditContext(
  caller: Caller,
  tool: string,
  args: Record<string, unknown>,
  omittedKeys: string[],
  redactor = Redactor.NONE,
  parameters?: object,
): AuditContext {
  const { tenant, room, subject, role, address } = caller;
  const audited =
    omittedKeys.length === 0
      ? args
      : Object.fromEntries(Object.entries(args).filter(([key]) => !omittedKeys.includes(key)));
  // The cast is safe: `truncate` returns an object for an object.
  const truncated = truncate(audited, { remaining: MAX_TOTAL_LENGTH, redactor, parameters }) as Record<
    string,
    unknown
  >;
  return {
    tenant,
    room,
    subject,
    role: role.name,
    address,
    tool: String(truncate(tool, { remaining: 256, redactor: Redactor.NONE })),
    arguments: truncated,
  };
}

export function buildAuditArgv(
  { argv, nextSteps }: Pick<Invocation, 'argv' | 'nextSteps'>,
  redactor = Redactor.NONE,
): Pick<AuditContext, 'argv' | 'furtherArgv'> {
  const budget = { remaining: MAX_TOTAL_LENGTH, redactor };
  // The cast is safe: `truncate` returns an array of strings for an array of strings.
  const truncated = (stepArgv: string[]) => truncate(stepArgv, budget) as string[];
  return {
    argv: truncated(argv),
    ...(nextSteps.length > 0 && { furtherArgv: nextSteps.map((step) => truncated(step.argv)) }),
  };
}
