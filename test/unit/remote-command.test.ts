import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { RemoteCommand } from '../../src/calls/operations/remote-command.ts';
import { ContainerGoneError } from '../../src/rooms/containers/container-gone-error.ts';
import { Requester } from '../../src/wire/requester.ts';
import { noop, neverAbortedSignal } from '../support/stubs.js';

test('releases that were sent with a command are queued again if the connection breaks first', async () => {
  const connection = new Requester(new PassThrough().pause(), false);
  const container = {
    operationsToForget: ['op_1', 'op_2'],
    streamHealth: { onDown: () => noop },
    getConnection: () => Promise.reject(ContainerGoneError.lost('was lost')),
  };
  const operation = { id: 'op_3', spec: { timeoutMs: 1000 }, cancellation: neverAbortedSignal() };
  const outcome = new RemoteCommand(operation, container, {}).run(connection, { files: [] });
  expect(container.operationsToForget).toEqual([]);
  connection.close(new Error('the stream broke'));
  await expect(outcome).rejects.toThrow('was lost');
  expect(container.operationsToForget).toEqual(['op_1', 'op_2']);
});
