// Compares the built program with test/fixtures/surface.txt.
// See "What later releases must keep" in docs/internals/architecture.md.
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { skipUnlessMet } from '../support/fixtures.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';
import { collectSurface } from '../support/surface/collect.js';
import { findBreakingChanges } from '../support/surface/compare.js';
import { readSnapshot } from '../support/surface/snapshot.js';

const postgres = useSharedPostgres();

test('nothing is removed from the released surface, and no released item requires or grants more than it did', async (context) => {
  skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
  const released = readSnapshot();
  expect(released).not.toEqual([]);
  const current = await collectSurface(ROOT, await postgres.database(), released);
  expect(findBreakingChanges(released, current)).toEqual([]);
});
