import type { ExitReason } from '../../engines/engine.ts';
import { WarroomError } from '../../errors.ts';
import { formatSize } from '../../util/quantities.ts';

/** Explains why a container no longer exists. Its unfinished operations end with `status`. */
export class ContainerGoneError extends WarroomError {
  constructor(
    readonly status: 'lost' | 'cancelled' | 'out_of_memory',
    message: string,
  ) {
    super(status, message);
  }

  static lost(description: string): ContainerGoneError {
    return new ContainerGoneError(
      'lost',
      `The room’s container ${description}. Its files are kept, and the next call starts a new one.`,
    );
  }

  static handedOver(): ContainerGoneError {
    return new ContainerGoneError(
      'lost',
      'The room passed to another gateway during the call. Check the call’s effect, and try again.',
    );
  }

  static fromExitReason(exitReason: ExitReason, memory: number): ContainerGoneError {
    if (exitReason.cause === 'exit') {
      // containerd can fail to report an out-of-memory kill that takes the whole cgroup, so suggest that cause.
      const hint =
        exitReason.exitCode === 137
          ? `, as when it is killed for passing its ${formatSize(memory)} of memory`
          : '';
      return ContainerGoneError.lost(`stopped with exit code ${exitReason.exitCode}${hint}`);
    }
    if (exitReason.cause === 'eviction') return ContainerGoneError.lost(`was evicted (${exitReason.reason})`);
    if (exitReason.cause === 'removed') return ContainerGoneError.lost('was removed');
    return new ContainerGoneError(
      'out_of_memory',
      ContainerGoneError.lost(`passed its memory limit of ${formatSize(memory)}`).message,
    );
  }
}
