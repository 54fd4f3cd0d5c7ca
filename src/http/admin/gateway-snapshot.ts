/** Reports one gateway's in-memory state (rooms, operations, resource usage) for the admin API's overview. */
import type { OperationRunner } from '../../calls/operations/operation-runner.ts';
import type { AuditWriter } from '../../calls/audit/audit-writer.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import type { RoomServices } from '../../rooms/room-services.ts';
import type { Container } from '../../rooms/containers/container.ts';
import type { Room } from '../../rooms/room.ts';
import { summarizeRoom } from '../../tools/room-tools.ts';
import type { UpstreamSessionRegistry } from '../../tools/upstreams/upstream-session-registry.ts';
import { settlesWithin } from '../../util/async.ts';

/** Polling every container would slow down tool calls, so only those of the most recently used rooms are sampled. */
const MAX_SAMPLED_CONTAINERS = 200;
/** The minimum time between two CPU and memory samples of a container. */
const SAMPLE_INTERVAL_MS = 1500;
/** The minimum time between two disk samples, each of which walks the workspace. Also the timeout of a sample. */
const DISK_SAMPLE_INTERVAL_MS = 30_000;
/** How long a snapshot waits for new samples. A container that is slower is reported with its previous sample. */
const MAX_SAMPLE_WAIT_MS = 400;

export interface GatewaySnapshotDeps {
  roomServices: RoomServices;
  operations: OperationRunner;
  sessions: UpstreamSessionRegistry;
  audit: AuditWriter;
  policies: PolicySource;
}

/** A container's latest resource usage. Timestamps come from `performance.now()`. */
interface UsageSample {
  requestedAt: number;
  diskSampledAt: number;
  /** `rate` is the number of CPUs in use, averaged over the time since the previous sample. */
  cpu?: { at: number; seconds: number; rate: number | undefined };
  memory?: number;
  disk?: number;
}

const samples = new WeakMap<Container, UsageSample>();

/** Updates the container's entry in `samples`, unless that entry is recent. */
async function refreshSample(container: Container): Promise<void> {
  const sample: UsageSample = samples.get(container) ?? { requestedAt: -Infinity, diskSampledAt: -Infinity };
  samples.set(container, sample);
  if (performance.now() - sample.requestedAt < SAMPLE_INTERVAL_MS) return;
  sample.requestedAt = performance.now();
  const timeout = AbortSignal.timeout(DISK_SAMPLE_INTERVAL_MS);
  const { cpuSeconds: seconds, memoryBytes } = await container.request(
    'status',
    { release: [] },
    timeout,
    ({ reply }) => reply,
  );
  const [at, previous] = [performance.now(), sample.cpu];
  sample.cpu = {
    at,
    seconds,
    rate: previous && Math.max(0, ((seconds - previous.seconds) * 1000) / (at - previous.at)),
  };
  sample.memory = memoryBytes;
  if (at - sample.diskSampledAt < DISK_SAMPLE_INTERVAL_MS) return;
  sample.diskSampledAt = at;
  sample.disk = (await container.request('usage', {}, timeout, ({ reply }) => reply)).diskBytes;
}

function describeRoom(room: Room, policies: PolicySource) {
  const { containers, tenant, lastStartError } = room;
  const sumOverContainers = (measure: (container: Container) => number | undefined) =>
    containers.some((container) => measure(container) !== undefined)
      ? containers.reduce((sum, container) => sum + (measure(container) ?? 0), 0)
      : undefined;
  const [firstContainer] = containers;
  const usage = firstContainer && {
    cpu: {
      used: sumOverContainers((container) => samples.get(container)?.cpu?.rate),
      limit: sumOverContainers(({ metadata }) => metadata.cpus),
    },
    memory: {
      used: sumOverContainers((container) => samples.get(container)?.memory),
      limit: sumOverContainers(({ metadata }) => metadata.memory),
    },
    disk: {
      used: samples.get(firstContainer)?.disk,
      limit: policies.current.resolve(room).sandboxes.get(firstContainer.metadata.sandbox)?.disk,
    },
  };
  return { tenant, ...summarizeRoom(room), failure: lastStartError, ...usage };
}

/** Replicas send this to each other as JSON, so its field names must not change. */
export type GatewaySnapshot = Awaited<ReturnType<typeof takeGatewaySnapshot>>;

/** Returns this gateway's live state for the given tenants. The tenant `*` selects all of them. */
export async function takeGatewaySnapshot(
  { roomServices, operations, sessions, audit, policies }: GatewaySnapshotDeps,
  tenants: string[],
) {
  const includesAllTenants = tenants.includes('*');
  const isVisible = ({ tenant }: { tenant: string }) => includesAllTenants || tenants.includes(tenant);
  const rooms = roomServices.rooms.index
    .all()
    .filter((room) => isVisible(room) && room.containerEntries.size > 0)
    .sort((a, b) => b.lastUsedAt - a.lastUsedAt);
  await settlesWithin(
    Promise.allSettled(
      rooms
        .flatMap(({ containers }) => containers)
        .slice(0, MAX_SAMPLED_CONTAINERS)
        .map(refreshSample),
    ),
    MAX_SAMPLE_WAIT_MS,
  );
  return {
    rooms: rooms.map((room) => describeRoom(room, policies)),
    operations: [...operations.active.values()]
      .filter(({ isRunning, spec }) => isRunning && isVisible(spec.facts))
      .map(
        ({
          id,
          startedAt,
          spec: {
            facts: { tenant, room, tool, subject },
          },
        }) => ({
          operationId: id,
          tenant,
          room,
          tool,
          subject,
          startedAt: new Date(startedAt).toISOString(),
        }),
      ),
    servers: sessions.listHealth().filter(isVisible),
    // All tenants share the warm pool, so only an operator of all tenants may see it.
    pool: includesAllTenants ? roomServices.pool.listBuckets() : [],
    minutes: audit.recent.list().filter(isVisible),
  };
}
