// Preloaded into every Node process during `npm run coverage`. It saves the process's counters to a file.
import { randomUUID } from 'node:crypto';
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

// Tests end most gateways with SIGKILL, which runs no exit handler, so the counters are also saved at this interval.
const SAVE_INTERVAL_MS = 250;
const file = join(process.env.WARROOM_COVERAGE, randomUUID());

export function saveCounts() {
  if (!globalThis.__coverage__) return;
  const counts = Object.values(globalThis.__coverage__).map(({ path, s, f, b }) => ({ path, s, f, b }));
  writeFileSync(file, JSON.stringify(counts));
  renameSync(file, `${file}.json`);
}

process.on('exit', saveCounts);
setInterval(saveCounts, SAVE_INTERVAL_MS).unref();
