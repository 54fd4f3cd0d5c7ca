import { expect, test, vi } from 'vitest';
import { OperationLookup } from '../../src/calls/operation-lookup.ts';
import { StreamView } from '../../src/calls/stream-view.ts';
import { ProgressStream } from '../../src/mcp/progress.ts';
import { Backlog } from '../../src/roomd/backlog.ts';
import { Operation } from '../../src/roomd/operation.ts';
import { Operations } from '../../src/roomd/operations.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { operationOutput } from '../../src/tools/operation-output.ts';
import { gatesTool } from '../../src/tools/teamwork/gates-tool.ts';
import { KEPT_TAIL } from '../../src/wire/output.ts';
import { MIB } from '../support/fixtures.js';
import { fakeClock, nothing, signal, times, x } from '../support/stand-ins.js';

// Nothing of roomd's may start a process here.
vi.mock('../../src/roomd/operation.ts', () => ({ Operation: vi.fn() }));
vi.mock('../../src/roomd/plan.ts', () => ({
  Plan: class {
    receive() {}
    cleanUp() {}
  },
}));

const KIB = 1024;
fakeClock();

test.each([
  [512, 16],
  [64, 4],
])(
  'with the gateway away, a container of %d MiB holds %d MiB, and then only the end',
  async (memory, held) => {
    const operations = new Operations(
      { env: {}, memory: memory * MIB },
      { beforeCommand: nothing },
      () => true,
    );
    await operations.run({ id: 'a', secrets: [], release: [] }, { abandoned: true });
    const [, , budget] = vi.mocked(Operation).mock.lastCall;
    const [backlog, limit] = [new Backlog(budget), held * MIB];
    backlog.append(Buffer.alloc(limit - 1));
    backlog.append(Buffer.from('a'));
    backlog.append(Buffer.from('b'));
    expect(backlog.next(limit - 1).bytes.toString()).toBe('a');
    expect(backlog.next(limit)).toBeUndefined();
    expect(backlog.mustPause).toBe(false);
    backlog.append(Buffer.alloc(KEPT_TAIL));
    backlog.keepTail();
    expect(backlog.next(limit).offset).toBe(limit + 1);
  },
);

function progress() {
  const [view, sent] = [new StreamView(KIB), []];
  const stream = new ProgressStream(
    1,
    ({ params }) => sent.push(params),
    () => false,
  );
  const alerts = { count: 0, kept: [] };
  stream.watch(
    { id: 'a', views: { stdout: view }, textStreams: ['stdout'], alerts, redactor: Redactor.NONE },
    'start',
  );
  return { sent, write: (text) => view.add(view.total, Buffer.from(text)) };
}

test('progress is sent 10 times a second, however often there is output', () => {
  const { sent, write } = progress();
  times(1099, () => {
    write('x');
    vi.advanceTimersByTime(1);
  });
  expect(sent.map(({ message }) => message)).toEqual(times(10, () => x(100)));
});

test.each([
  [0, ''],
  [1, '\n[… 1 bytes left out …]\n'],
])('progress carries 64 KiB of a stream that has %d more', (more, note) => {
  const { sent, write } = progress();
  write('a'.repeat(more) + x(64 * KIB));
  vi.advanceTimersByTime(200);
  expect(sent.map(({ message }) => message)).toEqual([note + x(64 * KIB)]);
});

test.each(['', 'a'])('a failed gate shows the last 4,000 characters, after %j', async (before) => {
  const role = { tools: new Set(['gate']), profile: { quality_gates: ['gate'] } };
  const caller = { role, policy: { commands: new Map([['gate', {}]]) } };
  const call = () => ({ text: `${before}b${x(3999)}`, data: { status: 'failed' } });
  const tool = gatesTool(() => ({ call }))('room_run_gates');
  const { data } = await tool.bind({}, role).run({ caller, signal: signal() });
  expect(data.gates[0].output).toBe(`b${x(3999)}`);
});

test.each(['running', 'succeeded'])(
  'a full page of a %s operation has more only if a byte follows',
  async (status) => {
    const hasMore = async (stdoutBytes) => {
      const chunk = { start: 0, bytes: Buffer.from(x(stdoutBytes)) };
      const lookup = new OperationLookup(
        new Map(),
        {
          find: () => ({ tenant: 't', room: 'r', result: JSON.stringify({ status, stdoutBytes }) }),
          chunkAt: (_id, _stream, at) => (at < stdoutBytes ? chunk : undefined),
        },
        { redactor: () => Redactor.NONE },
      );
      const read = operationOutput(lookup)('operation_output').bind({
        operationId: 'a',
        maxBytes: 256 * KIB,
      });
      return (await read.run({ caller: { tenant: 't', room: 'r', role: { oversees: true } } })).data.more;
    };
    expect([await hasMore(256 * KIB), await hasMore(256 * KIB + 1)]).toEqual([false, true]);
  },
);
