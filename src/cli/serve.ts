import type { ServeOptions } from '../app/settings.ts';
import { startGateway } from '../app/gateway.ts';
import { openEngine } from '../app/open-engine.ts';
import { openReplication } from '../app/replication.ts';
import { trustOutsideIssuer } from '../auth/outside-issuer.ts';
import type { Trust } from '../auth/verifier.ts';
import { WarroomError } from '../errors.ts';
import { Listener } from '../http/listener.ts';
import { VERSION } from '../package.ts';
import { LivePolicy } from '../policy/live.ts';
import { formatProblem } from '../policy/problems.ts';
import { describePostgres, isPostgresUrl } from '../store/place.ts';
import { tryLock } from '../store/sqlite.ts';
import { Store } from '../store/store.ts';
import { createLog, type Log } from '../telemetry/log.ts';
import { ensureDataFolder, openIssuer, storePlace, vaultKeyFile } from './data-folder.ts';
import { type StoreIdentity, writeLastStore } from './last-store.ts';
import { remarkOnPolicy } from './options.ts';
import { checkStoreSwitch } from './store-guard.ts';

/** Decides whose tokens the gateway accepts. `keyId` is equal for two gateways that accept the same tokens. */
function trustOf(options: ServeOptions, log: Log): { trust: Trust; keyId: string } {
  const {
    issuer,
    audience,
    jwksUrl,
    tenantClaim = 'tenant',
    roleClaim = 'role',
    roomsClaim = 'rooms',
  } = options;
  if (!issuer || !audience) {
    const own = openIssuer(options);
    return { trust: own.trust(), keyId: own.keyId };
  }
  const claims = { tenant: tenantClaim, role: roleClaim, rooms: roomsClaim };
  return {
    trust: trustOutsideIssuer(
      { issuer, audience, adminAudience: options.adminAudience, jwksUrl, claims },
      log,
    ),
    keyId: issuer,
  };
}

/** Two gateways on one SQLite file would each remove the other's containers as orphans, so the file is locked. */
function lockFile(file: string, data: string): { release: () => void } {
  ensureDataFolder(data);
  const lock = tryLock(`${file}.lock`);
  if (lock) return lock;
  const mend = 'Stop it, or give this one its own --data. Replicas need PostgreSQL.';
  throw new WarroomError('store_unavailable', `Another gateway is using ${file}. ${mend}`);
}

/**
 * Runs `warroom serve`. Every step that can fail comes before the first log line, so that a failed start prints one
 * clear error.
 */
export async function serve(options: ServeOptions): Promise<void> {
  const log = createLog(options.logLevel);
  const place = storePlace(options);
  const policies = await LivePolicy.open(options.policy, process.env);
  const { trust, keyId } = trustOf(options, log);
  const lock = isPostgresUrl(place) ? undefined : lockFile(place, options.data);
  const store = await Store.open(place);
  const identity: StoreIdentity = isPostgresUrl(place)
    ? { instance: store.instance, kind: 'postgres', name: describePostgres(place) }
    : { instance: store.instance, kind: 'sqlite', name: place };
  const opened = await openEngine(options, store, log);
  const { engine, maxStarting, url: engineUrl, caveat } = opened;
  const otherStores = await checkStoreSwitch(options, identity, store, opened);
  const listener = await Listener.open(options.host, options.port, '--port');
  const metricsListener = await Listener.open(
    options.metricsHost ?? options.host,
    options.metricsPort,
    '--metrics-port',
  );
  const gateway = await startGateway({
    options,
    policies,
    trust,
    store,
    vaultKey: vaultKeyFile(options),
    engine,
    maxStarting,
    listener,
    metricsListener,
    replication: await openReplication(options, policies, store, keyId, log),
    log,
  });
  // Record the store as this installation's only after a successful start.
  await store.usage.markServed(store.instance);
  writeLastStore(options.data, identity);

  for (const warning of policies.warnings) log.warn(formatProblem(warning));
  for (const remark of [remarkOnPolicy(options.policy), caveat, ...otherStores]) if (remark) log.warn(remark);
  const facts = { url: listener.url, metricsUrl: `${metricsListener.url}/metrics`, instance: store.instance };
  log.info({ ...facts, version: VERSION, policy: options.policy, engine: engineUrl }, 'listening');
  // Tell a parent process that started the gateway with an IPC channel.
  process.send?.(facts);

  let stopping: Promise<void> | undefined;
  for (const signal of ['SIGTERM', 'SIGINT'] as const) {
    // A second signal is ignored: npm and the terminal each send one, and the shutdown has a time limit anyway.
    process.on(signal, () => {
      if (!stopping) log.info({ signal }, 'stopping; rooms and their operations run on');
      stopping ??= gateway.stop().then(() => {
        lock?.release();
        process.exit(0);
      });
    });
  }
}
