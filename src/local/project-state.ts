import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { getErrorCode } from '../errors.ts';
import { tryLockFile } from '../store/drivers/sqlite.ts';

/** Returns the directory for a project's stores. It is outside the project, so that no room can reach it. */
export function getStateDirectory(root: string): string {
  const name = `${basename(root)
    .replace(/[^\w.-]/g, '_')
    .slice(0, 40)}-${createHash('sha256').update(root).digest('hex').slice(0, 8)}`;
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'warroom', name);
}

function isProcessAlive(pidFile: string): boolean {
  try {
    return process.kill(Number(readFileSync(pidFile, 'utf8')) || process.pid, 0);
  } catch (error) {
    return getErrorCode(error) === 'EPERM';
  }
}

/**
 * Locks the first free store file in `directory`, starting with `warroom.db`, so that each editor that has the project
 * open gets its own store. `release` unlocks the file, and reports whether no other session is still running.
 */
export function acquireStoreFile(directory: string): {
  file: string;
  release: () => { isLastSession: boolean };
} {
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  for (let slot = 1; ; slot++) {
    const file = join(directory, slot === 1 ? 'warroom.db' : `warroom-${slot}.db`);
    const lock = tryLockFile(`${file}.lock`);
    if (!lock) continue;
    writeFileSync(`${file}.pid`, String(process.pid));
    const release = () => {
      rmSync(`${file}.pid`, { force: true });
      lock.release();
      return {
        isLastSession: !readdirSync(directory).some(
          (name) => name.endsWith('.pid') && isProcessAlive(join(directory, name)),
        ),
      };
    };
    return { file, release };
  }
}
