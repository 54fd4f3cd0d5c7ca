// Compares the built program with test/fixtures/surface.txt.
// See "What later releases must keep" in docs/architecture.md.
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { needs } from '../support/fixtures.js';
import { POSTGRES } from '../support/postgres.js';
import { sharedPostgres } from '../support/replicas.js';
import { collectSurface } from '../support/surface/collect.js';
import { breakingChanges } from '../support/surface/compare.js';
import { readSnapshot } from '../support/surface/snapshot.js';

const postgres = sharedPostgres();

test('nothing is removed from the released surface, and no released item requires or grants more than it did', async (context) => {
  needs(context, ...POSTGRES);
  const released = readSnapshot();
  expect(released).not.toEqual([]);
  const current = await collectSurface(ROOT, await postgres.database(), released);
  expect(breakingChanges(released, current)).toEqual([]);
});
