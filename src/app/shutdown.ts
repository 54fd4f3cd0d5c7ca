import { setTimeout as sleep } from 'node:timers/promises';
import type { Calls } from '../calls/calls.ts';
import type { Operations } from '../calls/operations.ts';
import type { Recorder } from '../calls/recorder.ts';
import type { Listener } from '../http/listener.ts';
import type { RunningRooms } from '../rooms/assembly.ts';
import type { Store } from '../store/store.ts';
import type { Sessions } from '../tools/servers/sessions.ts';
import { settlesWithin } from '../waiting.ts';
import type { Replication } from './replication.ts';

/** How long the responses get to be sent after the calls have stopped waiting. */
const LAST_ANSWERS_MS = 2000;
/** The time limit for each final write, in case the store hangs. */
const STORE_MS = 5000;

export interface Stoppable {
  listener: Listener;
  replication: Replication | undefined;
  calls: Calls;
  operations: Operations;
  running: RunningRooms;
  recorder: Recorder;
  sessions: Sessions;
  store: Store;
}

async function until(condition: () => boolean, ms: number): Promise<void> {
  for (const deadline = performance.now() + ms; !condition() && performance.now() < deadline;)
    await sleep(20);
}

/**
 * Shuts down gracefully. Calls get `drainMs` to finish, and rooms and their operations keep running for the next
 * gateway.
 */
export async function shutDown(parts: Stoppable, drainMs: number): Promise<void> {
  const { listener, replication, calls, operations, running, recorder, sessions, store } = parts;
  const isQuiet = () => listener.isQuiet && (replication?.listener.isQuiet ?? true);
  // An operation whose command has not reached its container yet would be lost.
  const allSent = () => [...operations.held.values()].every(({ isUnderWay }) => isUnderWay);

  const isDone = () => isQuiet() && allSent();

  listener.drain();
  replication?.replica.retire();
  await until(isDone, drainMs);

  calls.stopWaiting();
  replication?.door.close();
  replication?.forwarder.stopWaiting();
  await until(isDone, LAST_ANSWERS_MS);

  await settlesWithin(Promise.all([running.halt(), sessions.endAll()]), STORE_MS);
  const emptied = running.emptyPool();
  const flush = async () => void (await settlesWithin(recorder.flush(), STORE_MS));
  if (replication) await settlesWithin(replication.replica.leave(flush), 2 * STORE_MS);
  else {
    running.abandon();
    operations.abandon();
  }
  await emptied;
  await flush();
  await settlesWithin(store.close(), STORE_MS);
}
