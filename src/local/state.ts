import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { codeOf } from '../errors.ts';
import { tryLock } from '../store/sqlite.ts';

/** Where a project's sessions keep their stores: outside it, where no room can reach. */
export function stateFolderOf(root: string): string {
  const name = `${basename(root)
    .replace(/[^\w.-]/g, '_')
    .slice(0, 40)}-${createHash('sha256').update(root).digest('hex').slice(0, 8)}`;
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'warroom', name);
}

function isAlive(pidFile: string): boolean {
  try {
    return process.kill(Number(readFileSync(pidFile, 'utf8')) || process.pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}

/** Each editor that has the project open gets a store of its own. The first is `warroom.db`. */
export function takeStore(folder: string): { file: string; release: () => { isLast: boolean } } {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  for (let seat = 1; ; seat++) {
    const file = join(folder, seat === 1 ? 'warroom.db' : `warroom-${seat}.db`);
    const lock = tryLock(`${file}.lock`);
    if (!lock) continue;
    writeFileSync(`${file}.pid`, String(process.pid));
    const release = () => {
      rmSync(`${file}.pid`, { force: true });
      lock.release();
      return {
        isLast: !readdirSync(folder).some((name) => name.endsWith('.pid') && isAlive(join(folder, name))),
      };
    };
    return { file, release };
  }
}
