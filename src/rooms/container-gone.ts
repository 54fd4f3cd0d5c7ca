import type { Fate } from '../engines/engine.ts';
import { WarroomError } from '../errors.ts';
import { formatSize } from '../policy/quantities.ts';

/** Explains why a container no longer exists. Its unfinished operations end with `status`. */
export class ContainerGone extends WarroomError {
  constructor(
    readonly status: 'lost' | 'cancelled' | 'out_of_memory',
    message: string,
  ) {
    super(status, message);
  }

  static lost(why: string): ContainerGone {
    return new ContainerGone(
      'lost',
      `The room’s container ${why}. Its files are kept, and the next call starts a new one.`,
    );
  }

  static handedOver(): ContainerGone {
    return new ContainerGone(
      'lost',
      'The room passed to another gateway during the call. Check the call’s effect, and try again.',
    );
  }

  static of(fate: Fate, memory: number): ContainerGone {
    if (fate.cause === 'exit') {
      // containerd can fail to report an out-of-memory kill that takes the whole cgroup, so suggest that cause.
      const hint =
        fate.exitCode === 137 ? `, as when it is killed for passing its ${formatSize(memory)} of memory` : '';
      return ContainerGone.lost(`stopped with exit code ${fate.exitCode}${hint}`);
    }
    if (fate.cause === 'eviction') return ContainerGone.lost(`was evicted (${fate.why})`);
    if (fate.cause === 'removed') return ContainerGone.lost('was removed');
    return new ContainerGone(
      'out_of_memory',
      ContainerGone.lost(`passed its memory limit of ${formatSize(memory)}`).message,
    );
  }
}
