import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { OperationMonitor } from '../../src/calls/operations/operation-monitor.ts';
import { ContainerGoneError } from '../../src/rooms/containers/container-gone-error.ts';
import { Requester } from '../../src/wire/requester.ts';
import { nothing, signal } from '../support/stand-ins.js';

test('releases that were sent with a command are queued again if the connection breaks first', async () => {
  const link = new Requester(new PassThrough().pause(), false);
  const container = {
    operationsToRelease: ['op_1', 'op_2'],
    health: { onDown: () => nothing },
    getConnection: () => Promise.reject(ContainerGoneError.lost('was lost')),
  };
  const operation = { id: 'op_3', spec: { timeoutMs: 1000 }, cancellation: signal() };
  const ran = new OperationMonitor(operation, container, {}).run(link, { files: [] });
  expect(container.operationsToRelease).toEqual([]);
  link.close(new Error('the stream broke'));
  await expect(ran).rejects.toThrow('was lost');
  expect(container.operationsToRelease).toEqual(['op_1', 'op_2']);
});
