import { expect, test } from 'vitest';
import { WorkspaceClient } from '../../src/tools/workspace/workspace-client.ts';
import { unlessAborted } from '../../src/util/async.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { useFakeClock } from '../support/stubs.js';

const advance = useFakeClock();

test('a workspace tool waits 50 seconds for its room, and then says what the room is doing', async () => {
  const acquire = (caller, sandbox, { signal, onProgress }) => {
    onProgress('Pulling node:24');
    return unlessAborted(new Promise(() => {}), signal);
  };
  const role = parseTestPolicy({ version: 1, roles: { all: { tools: ['*'] } } }).policy.roles.get('all');
  const context = { caller: { role }, signal: new AbortController().signal, progress: { report() {} } };
  let refusal;
  new WorkspaceClient({ acquire }).send(context, 'list', { path: '.' }).catch((error) => (refusal = error));
  await advance(49_999);
  expect(refusal).toBeUndefined();
  await advance(1);
  expect(refusal).toMatchObject({
    code: 'room_starting',
    message: expect.stringContaining('Pulling node:24'),
  });
});
