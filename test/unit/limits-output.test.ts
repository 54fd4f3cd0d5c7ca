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
import { useFakeClock, noop, neverAbortedSignal, times, fillerText } from '../support/stubs.js';

// These mocks keep roomd's code from starting a process.
vi.mock('../../src/roomd/commands/command-run.ts', () => ({ CommandRun: vi.fn() }));
vi.mock('../../src/roomd/commands/run-plan.ts', () => ({
  RunPlan: class {
    receiveInputs() {}
    cleanUp() {}
  },
}));

const KIB = 1024;
useFakeClock();

test.each([
  [512, 16],
  [64, 4],
])(
  'while the gateway is disconnected, a container of %d MiB buffers %d MiB of output, and then only the tail',
  async (memory, bufferedMib) => {
    const commandManager = new CommandManager(
      { env: {}, memory: memory * MIB },
      { beforeCommand: noop },
      () => true,
    );
    await commandManager.run({ id: 'a', secrets: [], release: [] }, { isAbandoned: true });
    const [, , budget] = vi.mocked(CommandRun).mock.lastCall;
    const [buffer, limit] = [new OutputBuffer(budget), bufferedMib * MIB];
    buffer.append(Buffer.alloc(limit - 1));
    buffer.append(Buffer.from('a'));
    buffer.append(Buffer.from('b'));
    expect(buffer.peek(limit - 1).bytes.toString()).toBe('a');
    expect(buffer.peek(limit)).toBeUndefined();
    expect(buffer.shouldPause).toBe(false);
    buffer.append(Buffer.alloc(KEPT_TAIL_BYTES));
    buffer.commitTail();
    expect(buffer.peek(limit).offset).toBe(limit + 1);
  },
);

function startProgressStream() {
  const [preview, sent] = [new OutputPreview(KIB), []];
  const stream = new ProgressStream(
    1,
    ({ params }) => sent.push(params),
    () => false,
  );
  const alerts = { count: 0, latest: [] };
  stream.watch(
    { id: 'a', previews: { stdout: preview }, textStreams: ['stdout'], alerts, redactor: Redactor.NONE },
    'start',
  );
  return { sent, write: (text) => preview.add(preview.totalBytes, Buffer.from(text)) };
}

test('progress is sent 10 times per second, however often the command writes', () => {
  const { sent, write } = startProgressStream();
  times(1099, () => {
    write('x');
    vi.advanceTimersByTime(1);
  });
  expect(sent.map(({ message }) => message)).toEqual(times(10, () => fillerText(100)));
});

test.each([
  [0, ''],
  [1, '\n[… 1 bytes left out …]\n'],
])(
  'a progress notification carries the last 64 KiB of output, and skips the %d bytes before it',
  (extraBytes, note) => {
    const { sent, write } = startProgressStream();
    write('a'.repeat(extraBytes) + fillerText(64 * KIB));
    vi.advanceTimersByTime(200);
    expect(sent.map(({ message }) => message)).toEqual([note + fillerText(64 * KIB)]);
  },
);

test.each(['', 'a'])(
  'a failed gate shows only the last 4,000 characters of its output, when %j precedes them',
  async (prefix) => {
    const role = { tools: new Set(['gate']), profile: { quality_gates: ['gate'] } };
    const caller = { role, policy: { commands: new Map([['gate', {}]]) } };
    const callTool = () => ({ text: `${prefix}b${fillerText(3999)}`, data: { status: 'failed' } });
    const tool = createGatesTool('room_run_gates');
    const { data } = await tool.bind({}, role).run({ caller, callTool, signal: neverAbortedSignal() });
    expect(data.gates[0].output).toBe(`b${fillerText(3999)}`);
  },
);

test.each(['running', 'succeeded'])(
  'a full page of a %s operation’s output sets "more" only if another byte follows',
  async (status) => {
    const hasMore = async (stdoutBytes) => {
      const chunk = { start: 0, bytes: Buffer.from(fillerText(stdoutBytes)) };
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
