import { RuntimeDefinitions } from '../calls/runtime-definitions.ts';
import type { Caller } from '../calls/caller.ts';
import { ToolDispatcher } from '../calls/tool-dispatcher.ts';
import { EventBus } from '../calls/event-bus.ts';
import { OperationLookup } from '../calls/operations/operation-lookup.ts';
import { OperationRunner } from '../calls/operations/operation-runner.ts';
import { AuditWriter } from '../calls/audit/audit-writer.ts';
import type { Engine } from '../engines/engine.ts';
import { ResourceService } from '../mcp/resources/resource-service.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import { AdmissionController } from '../rooms/limits/admission-controller.ts';
import { createRoomServices } from '../rooms/room-services.ts';
import { LocalQuotaTracker } from '../rooms/limits/quota-tracker.ts';
import { EgressService } from '../rooms/egress-service.ts';
import { SINGLE_GATEWAY_OWNERSHIP } from '../rooms/room-ownership.ts';
import { KeyRing } from '../secrets/key-ring.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { SecretResolver } from '../secrets/secret-resolver.ts';
import { Vault } from '../secrets/vault.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { createMetrics } from '../telemetry/metrics.ts';
import { createToolFinder, createCommandTool } from '../tools/tool-registry.ts';
import { UpstreamProxy } from '../tools/upstreams/upstream-proxy.ts';
import { UpstreamSessionRegistry } from '../tools/upstreams/upstream-session-registry.ts';
import { WorkspaceClient } from '../tools/workspace/workspace-client.ts';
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

export interface CoreDeps {
  options: CoreOptions;
  policies: PolicySource;
  store: Store;
  engine: Engine;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  /** Undefined for a gateway that has no replicas. */
  replication: Replication | undefined;
  /** The path of the file with the vault's keys. The file need not exist. */
  vaultKeyFile: string;
  log: Log;
}

export type Core = Awaited<ReturnType<typeof startCore>>;

/**
 * The composition root: constructs the objects that a tool call needs, whether it arrives over HTTP or stdio. It then
 * takes over the rooms and operations of an earlier gateway, and starts the background work, which runs until `stopping` aborts.
 */
export async function startCore(deps: CoreDeps, stopping: AbortSignal) {
  const { options, policies, store, engine, maxStarting, replication, log } = deps;
  const replica = replication?.replica;
  const ownership = replica ?? SINGLE_GATEWAY_OWNERSHIP;
  const metrics = createMetrics();
  const audit = new AuditWriter(store, metrics, log);
  const secrets = new SecretResolver(new Vault(store.secrets, new KeyRing(deps.vaultKeyFile)));
  const events = new EventBus((event) => replication?.sendToPeers(event));

  // Rooms and their containers.
  const egress = new EgressService(policies, secrets, audit);
  const roomServices = createRoomServices({
    policies,
    engine,
    roomStore: store.rooms,
    spaces: store.spaces,
    ownership,
    quotaTracker: replica?.quotaTracker ?? new LocalQuotaTracker(store.rooms, metrics),
    egress,
    schedulerSettings: { maxContainers: options.maxContainers, maxStarting, queueMs: options.queueTimeout },
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms } = roomServices;
  const admission = new AdmissionController(metrics, replica?.createCallCounter);

  // Operations: commands that run in those containers.
  const operationRunner = new OperationRunner({
    rooms,
    egress,
    admission,
    store: store.operations,
    audit,
    policies,
    secrets,
    log,
  });
  const lookup = new OperationLookup(operationRunner.active, store.operations, secrets);
  metrics.onScrape(() =>
    metrics.operations.set(
      [...operationRunner.active.values()].filter((operation) => operation.isRunning).length,
    ),
  );

  // Upstream MCP servers.
  const toolsChanged = ({ tenant, name }: RoomKey) => events.publish({ kind: 'tools', tenant, room: name });
  const sessions = new UpstreamSessionRegistry(operationRunner.preparer, secrets, toolsChanged);
  const upstreams = new UpstreamProxy(sessions, store.serverSwitches, rooms, toolsChanged);
  rooms.events.on('closing', (room) => sessions.endForRoom(room));
  const sweepSessions = () =>
    sessions.sweep((room, name) => policies.current.resolve(room).servers.has(name));
  policies.onChange(sweepSessions);
  setInterval(sweepSessions, SWEEP_SESSIONS_EVERY_MS).unref();
  metrics.onScrape(() => {
    metrics.servers.reset();
    for (const { server, health } of sessions.listHealth()) metrics.servers.inc({ server, health });
  });

  // Tools, and the dispatcher that runs them.
  const workspace = new WorkspaceClient(operationRunner.preparer);
  const definitions = new RuntimeDefinitions(store.definitions);
  const listDynamicTools = async (caller: Caller, redactor: Redactor) => [
    ...(await upstreams.listTools(caller, redactor)),
    ...(await definitions.listPresets(caller).catch(() => [])).map(
      ({ command }) =>
        createCommandTool({ ...command, description: redactor.redactText(command.description) }).definition,
    ),
  ];
  const dispatcher = new ToolDispatcher({
    findTool: createToolFinder({
      rooms,
      workspace,
      lookup,
      upstreams,
      definitions,
      events,
      store,
    }),
    listDynamicTools,
    runtimeDefinitions: definitions,
    secrets,
    operationLookup: lookup,
    ownership,
    activity: rooms.activity,
    admission,
    operationRunner,
    audit,
    log,
  });

  // Recovery: a replica takes rooms over one at a time, and a single gateway takes all of them now.
  if (replica)
    await replica.join(
      { policies, engine, roomServices, operations: operationRunner, roomStore: store.rooms },
      metrics,
    );
  else {
    await roomServices.reconciler.recoverAllRooms();
    const adopted = rooms.index.all().flatMap(({ containers }) => containers);
    operationRunner.takeOver(await operationRunner.loadUnfinished(), adopted);
  }
  roomServices.start();
  startMaintenance({ options, store, admission, replica, log }, stopping);

  return {
    roomServices,
    rooms,
    workspace,
    resources: new ResourceService(dispatcher, rooms, workspace),
    events,
    sessions,
    definitions,
    secrets,
    lookup,
    ownership,
    metrics,
    audit,
    operations: operationRunner,
    dispatcher,
  };
}
