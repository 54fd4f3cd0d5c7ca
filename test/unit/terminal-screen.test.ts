import { expect, test } from 'vitest';
import { OutputPreview } from '../../src/calls/output/output-preview.ts';

function render(text, { chunkSize = 65_536, limit = 1024 } = {}) {
  const [preview, bytes] = [new OutputPreview(limit), Buffer.from(text)];
  for (let at = 0; at < bytes.length; at += chunkSize) preview.add(at, bytes.subarray(at, at + chunkSize));
  return preview.render(true);
}

test.each([
  ['a carriage return', '10%\r20%\r100%\ndone\n', '100%\ndone\n'],
  ['a shorter frame', 'abcdef\rXY\n', 'XYcdef\n'],
  ['frames that end with a carriage return', '1/3\r2/3\r3/3\r', '3/3'],
  ['erasing to the end of the line', 'downloading\r\x1b[Kok\n', 'ok\n'],
  ['erasing the line', 'downloading\x1b[2K\x1b[1Gok\n', 'ok\n'],
  ['a spinner', 'wait |\b/\b-\b.\n', 'wait .\n'],
  ['several bars', 'a 1\nb 1\n\x1b[2Aa 2\nb 2\n', 'a 2\nb 2\n'],
  ['erasing the rows below', 'keep\na\nb\n\x1b[2F\x1b[Jdone\n', 'keep\ndone\n'],
  ['colors and titles', '\x1b[32m1\x1b[0m\r\x1b]0;title\x07\x1b[31m2\x1b[0m\n', '2\n'],
  ['characters of several bytes', '😀😀说\r明\n', '明😀说\n'],
  ['CRLF', 'one\r\ntwo\r\n', 'one\r\ntwo\r\n'],
  ['CRLF around a bar', 'one\r\n1\r2\r\nthree\nfour\r\n', 'one\r\n2\r\nthree\nfour\r\n'],
  ['a movement past the text', 'a\x1b[9999Gb\x1b[9999A\x1b[9999B\n', 'ab\n'],
])('%s is shown as on a terminal, however the output is split', (_, output, shown) => {
  for (const chunkSize of [1, 2, 3, 5, 65_536])
    expect(render(output, { chunkSize })).toEqual({ text: shown, truncated: false });
});

test('a warning in the middle of a progress bar is kept', () => {
  const frames = (from) =>
    Array.from({ length: 5000 }, (_, index) => `\rframe ${from + index}`.padEnd(40)).join('');
  const { text, truncated } = render(`${frames(1)}\r\x1b[Kwarning\n${frames(5001)}`);
  expect([text.trimEnd(), truncated]).toEqual(['warning\nframe 10000', false]);
});

test.each([0, 100, 30_000])(
  'long output keeps its start and its end, with a redraw after %i lines',
  (before) => {
    const lines = Array.from({ length: 40_000 }, (_, index) => `line ${index}\n`);
    const expected = render(lines.join(''));
    expect(expected.truncated).toBe(true);
    expect(render(lines.with(before, `old\r${lines[before]}`).join(''))).toEqual(expected);
  },
);

test('a line that is wider than the screen stays one line', () => {
  expect(render(`1\r${'x'.repeat(9000)}\n`, { limit: 32_768 }).text).toBe(`${'x'.repeat(9000)}\n`);
});
