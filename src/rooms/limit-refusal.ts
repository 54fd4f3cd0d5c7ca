import { Refusal } from '../errors.ts';
import type { Limits } from '../policy/policy.ts';
import type { Metrics } from '../telemetry/metrics.ts';

/** Counts a refusal for a limit, and words it so that the caller knows when to come back. */
export function limitRefusal(
  metrics: Metrics,
  tenant: string,
  limit: keyof Limits | 'host',
  message: string,
  retryAfterMs: number,
): Refusal {
  metrics.limitRefusals.inc({ tenant, limit });
  const retryAfterSeconds = Math.max(1, Math.ceil(retryAfterMs / 1000));
  const code = limit === 'callsPerMinute' ? 'rate_limited' : 'quota_exceeded';
  return new Refusal(code, `${message} Try again in ${retryAfterSeconds} s.`, { retryAfterSeconds });
}
