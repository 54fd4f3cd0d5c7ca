import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';

const DURATION_BUCKETS_SECONDS = [
  0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900,
];

/**
 * Creates the gateway's Prometheus metrics. A label's value is a constant, a tenant from a signed token or a name from
 * the policy. It is never a value that a caller can choose freely.
 */
export function createMetrics() {
  const registry = new Registry();
  const buildOptions = <Label extends string>(name: string, help: string, labelNames: Label[]) => ({
    name: `warroom_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const counter = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Counter(buildOptions(name, help, labels));
  const gauge = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Gauge(buildOptions(name, help, labels));
  const histogram = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Histogram({ ...buildOptions(name, help, labels), buckets: DURATION_BUCKETS_SECONDS });

  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 200 });
  // Remove these gauges, because Prometheus' linter allows the suffix `_total` only on counters.
  for (const kind of ['handles', 'requests', 'resources'])
    registry.removeSingleMetric(`nodejs_active_${kind}_total`);

  const refreshers: (() => unknown)[] = [];
  return {
    calls: counter('tool_calls_total', 'Tool calls that have ended.', 'tenant', 'tool', 'status'),
    callDuration: histogram('tool_call_duration_seconds', 'Time from a call’s arrival to its end.', 'tool'),
    authFailures: counter(
      'auth_failures_total',
      'Requests that failed authentication or authorization.',
      'reason',
    ),
    rooms: gauge('rooms', 'Rooms by state.', 'state'),
    roomStart: histogram('room_start_duration_seconds', 'How long a room waited for a container.', 'source'),
    startFailures: counter('room_start_failures_total', 'Room containers that failed to start.'),
    dependencyUp: gauge('dependency_up', 'Whether the store or the engine is responding.', 'dependency'),
    operations: gauge('operations_running', 'Operations that have not ended.'),
    poolRequests: counter(
      'pool_claims_total',
      'Requests for a warm container, by hit or miss.',
      'sandbox',
      'result',
    ),
    poolReady: gauge('pool_containers', 'Warm containers that are ready.', 'sandbox'),
    queueWait: histogram('queue_wait_seconds', 'Time in a queue, for requests that had to wait.', 'queue'),
    limitRefusals: counter(
      'limit_refusals_total',
      'Refusals by the limit that was reached.',
      'tenant',
      'limit',
    ),
    oomKills: counter('oom_kills_total', 'Operations that were killed for running out of memory.', 'tenant'),
    containersLost: counter('containers_lost_total', 'Containers that exited or failed unexpectedly.'),
    tenantCpu: counter('tenant_cpu_seconds_total', 'CPU time of a tenant’s containers.', 'tenant'),
    tenantMemory: gauge('tenant_memory_bytes', 'Memory that a tenant’s containers use.', 'tenant'),
    connections: counter('egress_connections_total', 'Outbound connections from rooms.', 'tenant', 'status'),
    egressBytes: counter(
      'egress_bytes_total',
      'Bytes carried by rooms’ outbound connections.',
      'tenant',
      'direction',
    ),
    servers: gauge('server_sessions', 'Rooms’ sessions with other MCP servers.', 'server', 'health'),
    deliveries: counter(
      'hook_deliveries_total',
      'Webhook deliveries with a valid signature, by result.',
      'tenant',
      'hook',
      'result',
    ),
    policyReloads: counter('policy_reloads_total', 'Reloads after a change to the policy’s files.', 'result'),
    policyCurrent: gauge('policy_current', 'Whether the active policy matches its files.'),
    auditDropped: counter('audit_dropped_total', 'Audit records that were not stored in full.'),

    /** Registers a function that sets gauges before each scrape. */
    onScrape: (refresh: () => unknown) => void refreshers.push(refresh),
    contentType: registry.contentType,
    scrape: async () => {
      await Promise.all(refreshers.map((refresh) => refresh()));
      return registry.metrics();
    },
  };
}

export type Metrics = ReturnType<typeof createMetrics>;
