import { expect, test, vi } from 'vitest';
import { OperationLookup } from '../../src/calls/operations/operation-lookup.ts';
import { OutputPreview } from '../../src/calls/output/output-preview.ts';
import { ProgressStream } from '../../src/mcp/tool-calls/progress-stream.ts';
import { OutputBuffer } from '../../src/roomd/commands/output-buffer.ts';
import { CommandRun } from '../../src/roomd/commands/command-run.ts';
import { CommandManager } from '../../src/roomd/commands/command-manager.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { createOperationOutputTool } from '../../src/tools/operations/output-tool.ts';
import { createGatesTool } from '../../src/tools/teamwork/gates-tool.ts';
import { KEPT_TAIL_BYTES } from '../../src/wire/output-chunk.ts';
import { MIB } from '../support/fixtures.js';
import { fakeClock, nothing, signal, times, x } from '../support/stand-ins.js';

// These mocks keep roomd's code from starting a process.
vi.mock('../../src/roomd/commands/command-run.ts', () => ({ CommandRun: vi.fn() }));
vi.mock('../../src/roomd/commands/run-plan.ts', () => ({
  RunPlan: class {
    receiveInputs() {}
    cleanUp() {}
  },
}));

const KIB = 1024;
fakeClock();

test.each([
  [512, 16],
  [64, 4],
])(
  'while the gateway is disconnected, a container of %d MiB buffers %d MiB of output, and then only the tail',
  async (memory, held) => {
    const operations = new CommandManager(
      { env: {}, memory: memory * MIB },
      { beforeCommand: nothing },
      () => true,
    );
    await operations.run({ id: 'a', secrets: [], release: [] }, { isAbandoned: true });
    const [, , budget] = vi.mocked(CommandRun).mock.lastCall;
    const [backlog, limit] = [new OutputBuffer(budget), held * MIB];
    backlog.append(Buffer.alloc(limit - 1));
    backlog.append(Buffer.from('a'));
    backlog.append(Buffer.from('b'));
    expect(backlog.peek(limit - 1).bytes.toString()).toBe('a');
    expect(backlog.peek(limit)).toBeUndefined();
    expect(backlog.shouldPause).toBe(false);
    backlog.append(Buffer.alloc(KEPT_TAIL_BYTES));
    backlog.commitTail();
    expect(backlog.peek(limit).offset).toBe(limit + 1);
  },
);

function progress() {
  const [view, sent] = [new OutputPreview(KIB), []];
  const stream = new ProgressStream(
    1,
    ({ params }) => sent.push(params),
    () => false,
  );
  const alerts = { count: 0, latest: [] };
  stream.watch(
    { id: 'a', previews: { stdout: view }, textStreams: ['stdout'], alerts, redactor: Redactor.NONE },
    'start',
  );
  return { sent, write: (text) => view.add(view.totalBytes, Buffer.from(text)) };
}

test('progress is sent 10 times per second, however often the command writes', () => {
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
])(
  'a progress notification carries the last 64 KiB of output, and skips the %d bytes before it',
  (more, note) => {
    const { sent, write } = progress();
    write('a'.repeat(more) + x(64 * KIB));
    vi.advanceTimersByTime(200);
    expect(sent.map(({ message }) => message)).toEqual([note + x(64 * KIB)]);
  },
);

test.each(['', 'a'])(
  'a failed gate shows only the last 4,000 characters of its output, when %j precedes them',
  async (before) => {
    const role = { tools: new Set(['gate']), profile: { quality_gates: ['gate'] } };
    const caller = { role, policy: { commands: new Map([['gate', {}]]) } };
    const callTool = () => ({ text: `${before}b${x(3999)}`, data: { status: 'failed' } });
    const tool = createGatesTool('room_run_gates');
    const { data } = await tool.bind({}, role).run({ caller, callTool, signal: signal() });
    expect(data.gates[0].output).toBe(`b${x(3999)}`);
  },
);

test.each(['running', 'succeeded'])(
  'a full page of a %s operation’s output sets "more" only if another byte follows',
  async (status) => {
    const hasMore = async (stdoutBytes) => {
      const chunk = { start: 0, bytes: Buffer.from(x(stdoutBytes)) };
      const lookup = new OperationLookup(
        new Map(),
        {
          find: () => ({ tenant: 't', room: 'r', result: JSON.stringify({ status, stdoutBytes }) }),
          findChunk: (_id, _stream, at) => (at < stdoutBytes ? chunk : undefined),
        },
        { getCachedRedactor: () => Redactor.NONE },
      );
      const read = createOperationOutputTool(lookup)('operation_output').bind({
        operationId: 'a',
        maxBytes: 256 * KIB,
      });
      return (await read.run({ caller: { tenant: 't', room: 'r', role: { isOperator: true } } })).data.more;
    };
    expect([await hasMore(256 * KIB), await hasMore(256 * KIB + 1)]).toEqual([false, true]);
  },
);
