import { expect, onTestFinished, test, vi } from 'vitest';
import { OutputPrinter } from '../../src/cli/client/output-printer.ts';

test('the output of consecutive operations is printed in full', async () => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  const printer = new OutputPrinter(() => Promise.reject(new Error('No page is needed.')));
  for (const [operationId, text] of [
    ['first', 'ok\n'],
    ['second', 'FAIL: x\n'],
  ]) {
    const chunk = { operationId, stream: 'stdout', offset: 0, nextOffset: text.length, text };
    printer.printProgress({ _meta: { 'warroom/output': [chunk], 'warroom/alerts': [] } });
  }
  await expect.poll(() => write.mock.calls.flat()).toEqual(['ok\n', 'FAIL: x\n']);
});
