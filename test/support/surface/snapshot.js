import { readFileSync, writeFileSync } from 'node:fs';

const FILE = new URL('../../fixtures/surface.txt', import.meta.url);

export const readSnapshot = () => readFileSync(FILE, 'utf8').split(/\r?\n/).filter(Boolean);

export const writeSnapshot = (facts) => writeFileSync(FILE, `${facts.join('\n')}\n`);
