import { expect, test } from 'vitest';
import { Operation } from '../../src/calls/operations/operation.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { WireError } from '../../src/wire/frames.ts';

const SECRET = 'secret-value';

function createOperation() {
  const spec = { facts: { tool: 'test' }, maxOutput: 1024, alerts: [] };
  const operation = new Operation('op_1', spec, Date.now(), new Redactor(() => [SECRET]), [SECRET]);
  const send = (offset, text) => operation.addOutput({ stream: 'stdout', offset, bytes: Buffer.from(text) });
  return { operation, send };
}

test('output that was held back as the start of a secret is in the final result', () => {
  const { operation, send } = createOperation();
  send(0, 'hello sec');
  expect(operation.finish({ status: 'succeeded' }).stdout).toBe('hello sec');
});

test('an operation finishes even if its held-back output repeats an offset', () => {
  const { operation, send } = createOperation();
  send(0, 'hello');
  send(0, 'sec');
  expect(operation.finish({ status: 'succeeded' })).toMatchObject({ status: 'succeeded', stdout: 'hello' });
});

test('an operation finishes after its output was rejected as a protocol violation', () => {
  const { operation, send } = createOperation();
  send(0, 'hello');
  expect(() => send(0, 'a sec')).toThrow(WireError);
  expect(operation.finish({ status: 'lost' })).toMatchObject({ status: 'lost', stdout: 'hello' });
});
