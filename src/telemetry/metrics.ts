import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';

const SECONDS = [0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900];

/** Labels hold tenants, which an issuer signed, and names from the policy. None holds what a caller can invent. */
export function createMetrics() {
  const registry = new Registry();
  const options = <Label extends string>(name: string, help: string, labelNames: Label[]) => ({
    name: `warroom_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const counter = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Counter(options(name, help, labels));
  const gauge = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Gauge(options(name, help, labels));
  const histogram = <Label extends string>(name: string, help: string, ...labels: Label[]) =>
    new Histogram({ ...options(name, help, labels), buckets: SECONDS });

  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 200 });
  // These gauges have a counter's name, which Prometheus' own checks reject.
  for (const kind of ['handles', 'requests', 'resources'])
    registry.removeSingleMetric(`nodejs_active_${kind}_total`);

  const refreshers: (() => unknown)[] = [];
  return {
    calls: counter('tool_calls_total', 'Calls that have ended.', 'tenant', 'tool', 'status'),
    callDuration: histogram('tool_call_duration_seconds', 'From a call’s arrival to its end.', 'tool'),
    authFailures: counter('auth_failures_total', 'Requests that were turned away.', 'reason'),
    rooms: gauge('rooms', 'Rooms by state.', 'state'),
    roomStart: histogram('room_start_duration_seconds', 'How long a room waited for a container.', 'source'),
    startFailures: counter(
      'room_start_failures_total',
      'Containers that rooms needed and that did not start.',
    ),
    dependencyUp: gauge('dependency_up', 'Whether the store and the engine answer.', 'dependency'),
    operations: gauge('operations_running', 'Operations that have not ended.'),
    poolClaims: counter(
      'pool_claims_total',
      'New rooms that found a warm container, or none.',
      'sandbox',
      'result',
    ),
    poolReady: gauge('pool_containers', 'Warm containers that are ready.', 'sandbox'),
    queueWait: histogram('queue_wait_seconds', 'Time in a queue, for those that had to wait.', 'queue'),
    limitRefusals: counter(
      'limit_refusals_total',
      'Refusals by the limit that was reached.',
      'tenant',
      'limit',
    ),
    memoryKills: counter('oom_kills_total', 'Operations that were killed for memory.', 'tenant'),
    containersLost: counter('containers_lost_total', 'Containers that ended or broke by themselves.'),
    tenantCpu: counter('tenant_cpu_seconds_total', 'CPU time of a tenant’s containers.', 'tenant'),
    tenantMemory: gauge('tenant_memory_bytes', 'Memory that a tenant’s containers use.', 'tenant'),
    connections: counter('egress_connections_total', 'Connections out of rooms.', 'tenant', 'status'),
    egressBytes: counter('egress_bytes_total', 'What they carried.', 'tenant', 'direction'),
    servers: gauge('server_sessions', 'Rooms’ sessions with other MCP servers.', 'server', 'health'),
    deliveries: counter(
      'hook_deliveries_total',
      'Signed deliveries, by what came of them.',
      'tenant',
      'hook',
      'result',
    ),
    policyReloads: counter('policy_reloads_total', 'Changes to the policy’s files that were read.', 'result'),
    policyCurrent: gauge('policy_current', 'Whether the policy in force is the one in its files.'),
    auditDropped: counter('audit_dropped_total', 'Audit records that were counted and not stored whole.'),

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
