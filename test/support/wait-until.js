import { setTimeout as sleep } from 'node:timers/promises';

/** Waits for a condition. Unlike `expect.poll`, it also works outside a test. */
export async function waitUntil(description, condition) {
  const deadline = performance.now() + 90_000;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${description}.`);
    await sleep(100);
  }
}
