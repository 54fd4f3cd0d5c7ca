import { Refusal } from '../../errors.ts';
import type { TenantLimits } from '../../policy/policy.ts';
import type { Metrics } from '../../telemetry/metrics.ts';

/**
 * Returns the refusal for a call that hit a limit, with the time after which to retry, and counts it in the metrics.
 */
export function createLimitRefusal(
  metrics: Metrics,
  tenant: string,
  limit: keyof TenantLimits | 'host',
  message: string,
  retryAfterMs: number,
): Refusal {
  metrics.limitRefusals.inc({ tenant, limit });
  const retryAfterSeconds = Math.max(1, Math.ceil(retryAfterMs / 1000));
  const code = limit === 'callsPerMinute' ? 'rate_limited' : 'quota_exceeded';
  return new Refusal(code, `${message} Try again in ${retryAfterSeconds} s.`, { retryAfterSeconds });
}
