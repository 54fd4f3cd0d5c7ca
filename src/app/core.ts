import { Additions } from '../calls/additions.ts';
import type { Caller } from '../calls/caller.ts';
import { Calls } from '../calls/calls.ts';
import { Notices } from '../calls/notices.ts';
import { OperationLookup } from '../calls/operation-lookup.ts';
import { Operations } from '../calls/operations.ts';
import { Recorder } from '../calls/recorder.ts';
import type { Engine } from '../engines/engine.ts';
import { Resources } from '../mcp/resources.ts';
import type { PolicySource } from '../policy/policies.ts';
import { Admission } from '../rooms/admission.ts';
import { assembleRooms } from '../rooms/assembly.ts';
import { OwnLedger } from '../rooms/ledger.ts';
import { RoomNetwork } from '../rooms/room-network.ts';
import { SOLE_TENURE } from '../rooms/tenure.ts';
import { KeyRing } from '../secrets/key-ring.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { SecretKeeper } from '../secrets/secret-keeper.ts';
import { Vault } from '../secrets/vault.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { createMetrics } from '../telemetry/metrics.ts';
import { catalogue, commandTool } from '../tools/catalogue.ts';
import { Servers } from '../tools/servers/servers.ts';
import { Sessions } from '../tools/servers/sessions.ts';
import { WorkspaceAccess } from '../tools/workspace-access.ts';
import { startMaintenance } from './maintenance.ts';
import type { Replication } from './replication.ts';
import type { ServeOptions } from './settings.ts';

const SWEEP_SESSIONS_EVERY_MS = 5000;

export type CoreOptions = Pick<
  ServeOptions,
  | 'maxContainers'
  | 'queueTimeout'
  | 'reconcileInterval'
  | 'auditRetention'
  | 'operationRetention'
  | 'outputLimit'
>;

export interface CoreSetup {
  options: CoreOptions;
  policies: PolicySource;
  store: Store;
  engine: Engine;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  /** Undefined for a gateway that has no replicas. */
  replication: Replication | undefined;
  /** The path of the file with the vault's keys. The file need not exist. */
  vaultKey: string;
  log: Log;
}

export type Core = Awaited<ReturnType<typeof startCore>>;

/**
 * The composition root: constructs everything that a tool call needs, whether it arrives over HTTP or stdio. It then
 * takes over the rooms and operations of an earlier gateway, and starts the background work, which runs until `stopping` aborts.
 */
export async function startCore(setup: CoreSetup, stopping: AbortSignal) {
  const { options, policies, store, engine, maxStarting, replication, log } = setup;
  const replica = replication?.replica;
  const tenure = replica ?? SOLE_TENURE;
  const metrics = createMetrics();
  const recorder = new Recorder(store, metrics, log);
  const secrets = new SecretKeeper(new Vault(store.secrets, new KeyRing(setup.vaultKey)));
  const notices = new Notices((notice) => replication?.sendToPeers(notice));

  // Rooms and their containers.
  const network = new RoomNetwork(policies, secrets, recorder);
  const running = assembleRooms({
    policies,
    engine,
    records: store.rooms,
    spaces: store.spaces,
    tenure,
    ledger: replica?.ledger ?? new OwnLedger(store.rooms, metrics),
    egress: network,
    host: { maxContainers: options.maxContainers, maxStarting, queueMs: options.queueTimeout },
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms } = running;
  const admission = new Admission(metrics, replica?.counterFor);

  // Operations: commands that run in those containers.
  const operations = new Operations({
    rooms,
    network,
    admission,
    records: store.operations,
    recorder,
    policies,
    secrets,
    log,
  });
  const lookup = new OperationLookup(operations.held, store.operations, secrets);
  metrics.onScrape(() =>
    metrics.operations.set([...operations.held.values()].filter((operation) => operation.running).length),
  );

  // Upstream MCP servers.
  const toolsChanged = ({ tenant, name }: RoomKey) => notices.publish({ kind: 'tools', tenant, room: name });
  const sessions = new Sessions(operations.entry, secrets, toolsChanged);
  const servers = new Servers(sessions, store.switches, rooms, toolsChanged);
  rooms.events.on('closing', (room) => sessions.end(room));
  const sweepSessions = () => sessions.sweep((room, name) => policies.current.of(room).servers.has(name));
  policies.onChange(sweepSessions);
  setInterval(sweepSessions, SWEEP_SESSIONS_EVERY_MS).unref();
  metrics.onScrape(() => {
    metrics.servers.reset();
    for (const { server, health } of sessions.standings()) metrics.servers.inc({ server, health });
  });

  // Tools, and the dispatcher that runs them.
  const workspace = new WorkspaceAccess(operations.entry);
  const additions = new Additions(store.additions);
  const listMore = async (caller: Caller, redactor: Redactor) => [
    ...(await servers.listFor(caller, redactor)),
    ...(await additions.presets(caller).catch(() => [])).map(
      ({ command }) => commandTool({ ...command, description: redactor.text(command.description) }).listing,
    ),
  ];
  const calls = new Calls({
    find: catalogue({ rooms, workspace, lookup, servers, additions, notices, store }),
    listMore,
    additions,
    secrets,
    lookup,
    tenure,
    activity: rooms.activity,
    admission,
    operations,
    recorder,
    log,
  });

  // Recovery: a replica takes rooms over one at a time, and a single gateway takes all of them now.
  if (replica) await replica.join({ policies, engine, running, operations, records: store.rooms }, metrics);
  else {
    await running.reconciler.adoptAll();
    const adopted = rooms.index.all().flatMap(({ containers }) => containers);
    operations.takeOver(await operations.unfinishedIn(), adopted);
  }
  running.begin();
  startMaintenance({ options, store, admission, replica, log }, stopping);

  return {
    running,
    rooms,
    workspace,
    resources: new Resources(calls, rooms, workspace),
    notices,
    sessions,
    additions,
    secrets,
    lookup,
    tenure,
    metrics,
    recorder,
    operations,
    calls,
  };
}
