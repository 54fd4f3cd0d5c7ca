import { Additions } from '../calls/additions.ts';
import type { Caller } from '../calls/caller.ts';
import { Calls } from '../calls/calls.ts';
import { Notices } from '../calls/notices.ts';
import { OperationLookup } from '../calls/operation-lookup.ts';
import { Operations } from '../calls/operations.ts';
import { Recorder } from '../calls/recorder.ts';
import { RoomNetwork } from '../calls/room-network.ts';
import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import { Resources } from '../mcp/resources.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Replica } from '../replicas/replica.ts';
import { Admission } from '../rooms/admission.ts';
import { assembleRooms } from '../rooms/assembly.ts';
import { OwnLedger } from '../rooms/ledger.ts';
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
import { repeat } from '../waiting.ts';
import type { ServeOptions } from './serve-options.ts';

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
  replica?: Replica;
  /** The file of the vault's keys, which need not exist. */
  vaultKey: string;
  log: Log;
}

export type Core = Awaited<ReturnType<typeof startCore>>;

/** Wires together all that lies behind a call, however it arrives. Upkeep goes on until `stopping` aborts. */
export async function startCore(setup: CoreSetup, stopping: AbortSignal) {
  const { options, policies, store, engine, maxStarting, replica, log } = setup;
  const tenure = replica ?? SOLE_TENURE;
  const metrics = createMetrics();
  const running = assembleRooms({
    policies,
    engine,
    records: store.rooms,
    spaces: store.spaces,
    tenure,
    ledger: replica?.ledger ?? new OwnLedger(store.rooms, metrics),
    host: { maxContainers: options.maxContainers, maxStarting, queueMs: options.queueTimeout },
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms } = running;

  const recorder = new Recorder(store, metrics, log);
  const admission = new Admission(metrics, replica?.counterFor);
  const secrets = new SecretKeeper(new Vault(store.secrets, new KeyRing(setup.vaultKey)));
  const network = new RoomNetwork(policies, secrets, recorder);
  running.provisioner.onMoored = (room, container) => void network.serve(room, container);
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
  const workspace = new WorkspaceAccess(operations.entry);

  const notices = new Notices();
  const toolsChanged = ({ tenant, name }: RoomKey) => notices.publish({ kind: 'tools', tenant, room: name });
  const sessions = new Sessions(operations.entry, secrets, toolsChanged);
  const servers = new Servers(sessions, store.switches, rooms, toolsChanged);
  rooms.onClose = (room) => sessions.end(room);
  const sweepSessions = () => sessions.sweep((room, name) => policies.current.of(room).servers.has(name));
  policies.onChange(sweepSessions);
  setInterval(sweepSessions, 5000).unref();
  metrics.onScrape(() => {
    metrics.servers.reset();
    for (const { server, health } of sessions.standings()) metrics.servers.inc({ server, health });
  });

  const additions = new Additions(store.additions);
  const find = catalogue({
    rooms,
    workspace,
    lookup,
    servers,
    additions,
    notices,
    store,
    calls: () => calls,
  });
  const listMore = async (caller: Caller, redactor: Redactor) => [
    ...(await servers.listFor(caller, redactor)),
    ...(await additions.presets(caller).catch(() => [])).map(
      ({ command }) => commandTool({ ...command, description: redactor.text(command.description) }).listing,
    ),
  ];
  const calls: Calls = new Calls({
    find,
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
  metrics.onScrape(() =>
    metrics.operations.set([...operations.held.values()].filter((each) => each.running).length),
  );

  if (replica) await replica.join({ policies, engine, running, operations, records: store.rooms }, metrics);
  else {
    await running.reconciler.adoptAll();
    const adopted = rooms.index.all().flatMap(({ containers }) => containers);
    operations.takeOver(await operations.unfinishedIn(), adopted);
  }
  running.begin();

  const cleanUps = [
    () => store.audit.expire(Date.now() - options.auditRetention),
    () => store.operations.expire(Date.now() - options.operationRetention),
    ...[store.channels, store.memories, store.deliveries].map((records) => () => records.expire()),
    async () => {
      if (replica?.isFirst ?? true) await store.operations.trimOutput(options.outputLimit);
    },
  ];
  const warn = (error: unknown) => log.warn({ cause: messageOf(error) }, 'cannot remove old records');
  const expire = async () => {
    admission.forgetQuietTenants();
    for (const cleanUp of cleanUps) await cleanUp().catch(warn);
  };
  repeat(options.reconcileInterval, stopping, expire, warn);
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
    store,
  };
}
