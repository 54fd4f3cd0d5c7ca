import { setTimeout as sleep } from 'node:timers/promises';
import type { ToolDispatcher } from '../calls/tool-dispatcher.ts';
import type { OperationRunner } from '../calls/operations/operation-runner.ts';
import type { AuditWriter } from '../calls/audit/audit-writer.ts';
import type { HttpServer } from '../http/http-server.ts';
import type { RoomServices } from '../rooms/room-services.ts';
import type { Store } from '../store/store.ts';
import type { UpstreamSessionRegistry } from '../tools/upstreams/upstream-session-registry.ts';
import { settlesWithin } from '../util/async.ts';
import type { Replication } from './replication.ts';

/** How long the responses get to be sent after the calls have stopped waiting. */
const FINAL_RESPONSES_MS = 2000;
/** The time limit for each final write, in case the store hangs. */
const STORE_TIMEOUT_MS = 5000;

export interface ShutdownDeps {
  server: HttpServer;
  replication: Replication | undefined;
  dispatcher: ToolDispatcher;
  operations: OperationRunner;
  roomServices: RoomServices;
  audit: AuditWriter;
  sessions: UpstreamSessionRegistry;
  store: Store;
}

async function waitUntil(condition: () => boolean, ms: number): Promise<void> {
  for (const deadline = performance.now() + ms; !condition() && performance.now() < deadline;)
    await sleep(20);
}

/**
 * Shuts down gracefully. Calls get `drainMs` to finish, and rooms and their operations keep running for the next
 * gateway.
 */
export async function shutDown(deps: ShutdownDeps, drainMs: number): Promise<void> {
  const { server, replication, dispatcher, operations, roomServices, audit, sessions, store } = deps;
  const hasNoRequests = () => server.isIdle && (replication?.server.isIdle ?? true);
  // An operation whose command has not reached its container yet would be lost.
  const haveAllStarted = () => [...operations.active.values()].every(({ hasStarted }) => hasStarted);

  const isDone = () => hasNoRequests() && haveAllStarted();

  server.drain();
  replication?.replica.beginDrain();
  await waitUntil(isDone, drainMs);

  dispatcher.stopWaiting();
  replication?.authenticator.close();
  replication?.forwarder.stopWaiting();
  await waitUntil(isDone, FINAL_RESPONSES_MS);

  await settlesWithin(Promise.all([roomServices.stop(), sessions.endAll()]), STORE_TIMEOUT_MS);
  const poolEmptied = roomServices.emptyPool();
  const flush = async () => void (await settlesWithin(audit.flush(), STORE_TIMEOUT_MS));
  if (replication) await settlesWithin(replication.replica.leave(flush), 2 * STORE_TIMEOUT_MS);
  else {
    roomServices.abandon();
    operations.abandon();
  }
  await poolEmptied;
  await flush();
  await settlesWithin(store.close(), STORE_TIMEOUT_MS);
}
