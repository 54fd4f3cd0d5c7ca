import type { ServeOptions } from '../../app/settings.ts';
import { startGateway } from '../../app/gateway.ts';
import { openEngine } from '../../app/open-engine.ts';
import { openReplication } from '../../app/replication.ts';
import { createOidcIssuerConfig } from '../../auth/oidc-issuer.ts';
import type { IssuerConfig } from '../../auth/token-verifier.ts';
import { WarroomError } from '../../errors.ts';
import { HttpServer } from '../../http/http-server.ts';
import { VERSION } from '../../package.ts';
import { LivePolicy } from '../../policy/live-policy.ts';
import { formatProblem } from '../../policy/problems.ts';
import { describePostgresUrl, isPostgresUrl } from '../../store/drivers/postgres-url.ts';
import { tryLockFile } from '../../store/drivers/sqlite.ts';
import { Store } from '../../store/store.ts';
import { createLog, type Log } from '../../telemetry/log.ts';
import {
  ensureDataDirectory,
  openIssuer,
  resolveStoreLocation,
  resolveVaultKeyPath,
} from '../data-directory.ts';
import { type StoreIdentity, writeLastStore } from './last-store.ts';
import { getIgnoredPolicyHint } from '../options.ts';
import { checkStoreSwitch } from './check-store-switch.ts';

/** Decides whose tokens the gateway accepts. `keyId` is equal for two gateways that accept the same tokens. */
function createIssuerConfig(options: ServeOptions, log: Log): { issuerConfig: IssuerConfig; keyId: string } {
  const {
    issuer,
    audience,
    jwksUrl,
    tenantClaim = 'tenant',
    roleClaim = 'role',
    roomsClaim = 'rooms',
  } = options;
  if (!issuer || !audience) {
    const embeddedIssuer = openIssuer(options);
    return { issuerConfig: embeddedIssuer.toIssuerConfig(), keyId: embeddedIssuer.keyId };
  }
  const claims = { tenant: tenantClaim, role: roleClaim, rooms: roomsClaim };
  return {
    issuerConfig: createOidcIssuerConfig(
      { issuer, audience, adminAudience: options.adminAudience, jwksUrl, claims },
      log,
    ),
    keyId: issuer,
  };
}

/** Two gateways on one SQLite file would each remove the other's containers as orphans, so the file is locked. */
function lockSqliteFile(file: string, data: string): { release: () => void } {
  ensureDataDirectory(data);
  const lock = tryLockFile(`${file}.lock`);
  if (lock) return lock;
  const fix = 'Stop it, or give this one its own --data. Replicas need PostgreSQL.';
  throw new WarroomError('store_unavailable', `Another gateway is using ${file}. ${fix}`);
}

/**
 * Runs `warroom serve`. Every step that can fail comes before the first log line, so that a failed start prints one
 * clear error.
 */
export async function serve(options: ServeOptions): Promise<void> {
  const log = createLog(options.logLevel);
  const storeLocation = resolveStoreLocation(options);
  const policies = await LivePolicy.open(options.policy, process.env);
  const { issuerConfig, keyId } = createIssuerConfig(options, log);
  const lock = isPostgresUrl(storeLocation) ? undefined : lockSqliteFile(storeLocation, options.data);
  const store = await Store.open(storeLocation);
  const identity: StoreIdentity = isPostgresUrl(storeLocation)
    ? { instance: store.instance, kind: 'postgres', name: describePostgresUrl(storeLocation) }
    : { instance: store.instance, kind: 'sqlite', name: storeLocation };
  const connectedEngine = await openEngine(options, store, log);
  const { engine, maxStarting, url: engineUrl, warning } = connectedEngine;
  const otherStores = await checkStoreSwitch(options, identity, store, connectedEngine);
  const server = await HttpServer.listen(options.host, options.port, '--port');
  const metricsServer = await HttpServer.listen(
    options.metricsHost ?? options.host,
    options.metricsPort,
    '--metrics-port',
  );
  const gateway = await startGateway({
    options,
    policies,
    issuerConfig,
    store,
    vaultKeyFile: resolveVaultKeyPath(options),
    engine,
    maxStarting,
    server,
    metricsServer,
    replication: await openReplication(options, policies, store, keyId, log),
    log,
  });
  // Record the store as this installation's only after a successful start.
  await store.lifecycle.markServed(store.instance);
  writeLastStore(options.data, identity);

  for (const warning of policies.initialWarnings) log.warn(formatProblem(warning));
  for (const note of [getIgnoredPolicyHint(options.policy), warning, ...otherStores])
    if (note) log.warn(note);
  const addresses = { url: server.url, metricsUrl: `${metricsServer.url}/metrics`, instance: store.instance };
  log.info({ ...addresses, version: VERSION, policy: options.policy, engine: engineUrl }, 'listening');
  // Tell a parent process that started the gateway with an IPC channel.
  process.send?.(addresses);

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
