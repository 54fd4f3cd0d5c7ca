import { randomBytes } from 'node:crypto';
import type { RoomKey } from '../store/room-records.ts';

/** A gateway's right to act on rooms. One of several replicas has it for some rooms, and can lose it. */
export interface Tenure {
  /** False where another replica may have taken over. Every room has been let go by the time it returns. */
  holds(): boolean;
  /** Throws a `Refusal` unless this gateway serves the room. */
  assertServes(room: RoomKey): void;
  /** For a container or a workspace. */
  newId(): string;
}

export const SOLE_TENURE: Tenure = {
  holds: () => true,
  assertServes() {},
  newId: () => randomBytes(8).toString('hex'),
};
