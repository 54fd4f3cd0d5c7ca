/** Reports one gateway's in-memory state (rooms, operations, resource usage) for the admin API's overview. */
import type { Operations } from '../../calls/operations.ts';
import type { Recorder } from '../../calls/recorder.ts';
import type { PolicySource } from '../../policy/policies.ts';
import type { RunningRooms } from '../../rooms/assembly.ts';
import type { Container } from '../../rooms/container.ts';
import type { Room } from '../../rooms/room.ts';
import { summaryOf } from '../../tools/room-tools.ts';
import type { Sessions } from '../../tools/servers/sessions.ts';
import { settlesWithin } from '../../waiting.ts';

/** Polling every container would slow down tool calls, so only those of the most recently used rooms are sampled. */
const MAX_SAMPLED = 200;
/** The minimum time between two CPU and memory samples of a container. */
const SAMPLE_EVERY_MS = 1500;
/** The minimum time between two disk samples, each of which walks the workspace. Also the timeout of a sample. */
const WALK_EVERY_MS = 30_000;
/** How long a snapshot waits for new samples. A container that is slower is reported with its previous sample. */
const WAIT_MS = 400;

export interface SurveyParts {
  running: RunningRooms;
  operations: Operations;
  sessions: Sessions;
  recorder: Recorder;
  policies: PolicySource;
}

/** A container's latest resource usage. Timestamps come from `performance.now()`. */
interface Sample {
  askedAt: number;
  walkedAt: number;
  /** `rate` is the number of CPUs in use, averaged over the time since the previous sample. */
  cpu?: { at: number; seconds: number; rate: number | undefined };
  memory?: number;
  disk?: number;
}

const samples = new WeakMap<Container, Sample>();

/** Updates the container's entry in `samples`, unless that entry is recent. */
async function refresh(container: Container): Promise<void> {
  const sample: Sample = samples.get(container) ?? { askedAt: -Infinity, walkedAt: -Infinity };
  samples.set(container, sample);
  if (performance.now() - sample.askedAt < SAMPLE_EVERY_MS) return;
  sample.askedAt = performance.now();
  const patience = AbortSignal.timeout(WALK_EVERY_MS);
  const { cpuSeconds: seconds, memoryBytes } = await container.request(
    'status',
    { release: [] },
    patience,
    ({ reply }) => reply,
  );
  const [at, before] = [performance.now(), sample.cpu];
  sample.cpu = {
    at,
    seconds,
    rate: before && Math.max(0, ((seconds - before.seconds) * 1000) / (at - before.at)),
  };
  sample.memory = memoryBytes;
  if (at - sample.walkedAt < WALK_EVERY_MS) return;
  sample.walkedAt = at;
  sample.disk = (await container.request('usage', {}, patience, ({ reply }) => reply)).diskBytes;
}

function describe(room: Room, policies: PolicySource) {
  const { containers, tenant, failure } = room;
  const total = (of: (container: Container) => number | undefined) =>
    containers.some((each) => of(each) !== undefined)
      ? containers.reduce((sum, each) => sum + (of(each) ?? 0), 0)
      : undefined;
  const [first] = containers;
  const usage = first && {
    cpu: { used: total((each) => samples.get(each)?.cpu?.rate), limit: total(({ facts }) => facts.cpus) },
    memory: { used: total((each) => samples.get(each)?.memory), limit: total(({ facts }) => facts.memory) },
    disk: {
      used: samples.get(first)?.disk,
      limit: policies.current.of(room).sandboxes.get(first.facts.sandbox)?.disk,
    },
  };
  return { tenant, ...summaryOf(room), failure, ...usage };
}

/** Replicas send this to each other as JSON, so its field names must not change. */
export type Survey = Awaited<ReturnType<typeof survey>>;

/** Returns this gateway's live state for the given tenants. The tenant `*` selects all of them. */
export async function survey(
  { running, operations, sessions, recorder, policies }: SurveyParts,
  tenants: string[],
) {
  const all = tenants.includes('*');
  const isSeen = ({ tenant }: { tenant: string }) => all || tenants.includes(tenant);
  const rooms = running.rooms.index
    .all()
    .filter((room) => isSeen(room) && room.berths.size > 0)
    .sort((a, b) => b.lastUsedAt - a.lastUsedAt);
  await settlesWithin(
    Promise.allSettled(
      rooms
        .flatMap(({ containers }) => containers)
        .slice(0, MAX_SAMPLED)
        .map(refresh),
    ),
    WAIT_MS,
  );
  return {
    rooms: rooms.map((room) => describe(room, policies)),
    operations: [...operations.held.values()]
      .filter(({ running: runs, spec }) => runs && isSeen(spec.facts))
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
    servers: sessions.standings().filter(isSeen),
    // All tenants share the warm pool, so only an operator of all tenants may see it.
    pool: all ? running.pool.standings() : [],
    minutes: recorder.recent.all().filter(isSeen),
  };
}
