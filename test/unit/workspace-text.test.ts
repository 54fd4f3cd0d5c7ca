import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { applyEdits } from '../../src/roomd/files/apply-edits.ts';
import { detectEncoding } from '../../src/roomd/files/detect-encoding.ts';
import { compileGlob } from '../../src/roomd/files/glob.ts';
import { withRegularFile } from '../../src/roomd/files/regular-file.ts';
import { decodePage } from '../../src/tools/workspace/text-page.ts';
import { decodeText, encodeText, TEXT_ENCODINGS } from '../../src/wire/text-encoding.ts';
import { createTempDirectory } from '../support/fixtures.js';

describe('an edit', () => {
  test.each([
    ['gives new lines CRLF', 'one\r\ntwo\r\n', 'one', 'one\nnew', 'one\r\nnew\r\ntwo\r\n'],
    ['gives new lines LF', 'one\ntwo\n', 'one', 'one\r\nnew', 'one\nnew\ntwo\n'],
    ['finds LF text in a CRLF file', 'a\r\nb\r\nc\r\nd\r\n', 'b\nc\n', 'x\n', 'a\r\nx\r\nd\r\n'],
    ['finds CRLF text in an LF file', 'a\nb\n', 'a\r\nb', 'x\r\ny', 'x\ny\n'],
    ['uses the previous ending on an unended line', 'a\r\nb', 'b', 'b\nc', 'a\r\nb\r\nc'],
    ['leaves newText alone if no line has an ending', 'a', 'a', 'a\r\nb\n', 'a\r\nb\n'],
    ['does not double a CR', 'a\r\nb\r\n', '\nb', '\nx\nb', 'a\r\nx\r\nb\r\n'],
    ['does not strand a CR', 'a\r\nb\r\n', '\nb', '', 'a\r\n'],
    ['prefers the match as it stands', 'a\r\nb\r\na\nb\n', 'a\nb', 'x\ny', 'a\r\nb\r\nx\ny\n'],
    ['finds text across mixed endings', 'a\r\nb\nc\r\nd\n', 'a\nb\nc', 'x', 'x\r\nd\n'],
    ['keeps endings that both texts spell out', 'a\r\nb\nc', 'a\r\nb\nc', 'A\r\nb\nC', 'A\r\nb\nC'],
  ])('%s', (_, text, oldText, newText, expected) => {
    expect(applyEdits(text, [{ oldText, newText }]).text).toBe(expected);
  });

  test.each([
    ['follows each line of a mixed file', 'a\r\na\n', 'a', 'a\nb', 'a\r\nb\r\na\nb\n'],
    ['replaces several lines', 'a\r\nb\r\na\r\nb\r\n', 'a\nb\n', 'c\n', 'c\r\nc\r\n'],
    ['converts to LF', 'a\r\nb\r\n', '\r\n', '\n', 'a\nb\n'],
    ['converts to CRLF', 'a\nb\r\n', '\n', '\r\n', 'a\r\nb\r\n'],
  ])('with replaceAll %s', (_, text, oldText, newText, expected) => {
    expect(applyEdits(text, [{ oldText, newText, replaceAll: true }])).toEqual({
      text: expected,
      replacements: 2,
    });
  });

  test('of a CRLF file does what it does to the LF form of that file', () => {
    const lines = (minLength) => fc.string({ unit: fc.constantFrom('a', 'b', '\n'), minLength });
    const toCrlf = (text) => text.replaceAll('\n', '\r\n');
    fc.assert(
      fc.property(lines(0), lines(1), lines(0), (rest, oldText, newText) => {
        const text = `${rest}${oldText}${rest}\n`;
        expect(applyEdits(toCrlf(text), [{ oldText, newText, replaceAll: true }]).text).toBe(
          toCrlf(text.replaceAll(oldText, newText)),
        );
      }),
      { numRuns: 2000 },
    );
  });

  test('is refused if oldText is ambiguous once line endings are disregarded', () => {
    expect(() => applyEdits('a\r\nb\r\na\r\nb', [{ oldText: 'a\nb', newText: '' }])).toThrow('2 times');
  });

  test.each([
    ['a\nb\n', 1, 'x', 'x\na\nb\n'],
    ['a\r\nb\r\n', 2, 'x\ny\n', 'a\r\nx\r\ny\r\nb\r\n'],
    ['a\r\nb\r\n', 3, 'x', 'a\r\nb\r\nx\r\n'],
    ['a\r\nb', 3, 'x', 'a\r\nb\r\nx'],
    ['a\nb\n', 2, '', 'a\n\nb\n'],
    ['', 1, 'x', 'x\n'],
    ['\uFEFFa\n', 1, 'x', '\uFEFFx\na\n'],
  ])('of %j inserts at line %i the text %j', (text, insertAtLine, newText, expected) => {
    expect(applyEdits(text, [{ insertAtLine, newText }]).text).toBe(expected);
  });

  test.each(['a\nb\n', 'a\nb'])('cannot insert past the end of %j', (text) => {
    expect(() => applyEdits(text, [{ insertAtLine: 4, newText: 'x' }])).toThrow('at most 3');
  });
});

describe('encodings', () => {
  const bytes = (text) => Buffer.from(text, 'latin1');

  test.each([
    ['ASCII', bytes('plain'), 'utf-8'],
    ['an empty file', bytes(''), 'utf-8'],
    ['UTF-8 whose only character spans two chunks', Buffer.from(`${'a'.repeat(65_535)}é`), 'utf-8'],
    ['UTF-8 with one stray byte', Buffer.concat([Buffer.from('é ü '), bytes('\xE9')]), 'utf-8'],
    ['UTF-16 LE', bytes('\xFF\xFEa\0'), 'utf-16le'],
    ['UTF-16 BE', bytes('\xFE\xFF\0a'), 'utf-16be'],
    ['UTF-32', bytes('\xFF\xFE\0\0a\0\0\0'), 'utf-8'],
    ['binary content that starts like UTF-16', bytes('\xFF\xFE\xFD'), 'utf-8'],
    ['Latin-1', bytes('gr\xF6\xDFer caf\xE9'), 'windows-1252'],
    ['Latin-1 after much ASCII', bytes(`${'a\n'.repeat(200_000)}\x93hi\x94`), 'windows-1252'],
    ['GBK', bytes('// \xD6\xD0\xCE\xC4\n'), 'utf-8'],
    ['Shift JIS', bytes('// \x83e\x83X\x83g\n'), 'utf-8'],
    ['the start of a PNG', bytes('\x89PNG'), 'utf-8'],
    ['control characters', bytes('caf\xE9\x01'), 'utf-8'],
  ])('%s is detected', async (_, content, expected) => {
    const path = join(createTempDirectory(), 'file');
    writeFileSync(path, content);
    expect(await withRegularFile(path, 'file', detectEncoding)).toBe(expected);
  });

  test('every byte survives decoding and encoding as Windows-1252', () => {
    const all = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    expect(encodeText(decodeText(all, 'windows-1252'), 'windows-1252')).toEqual(all);
    expect(decodeText(bytes('\x80\x93\x9F'), 'windows-1252')).toBe('€“Ÿ');
  });

  test.each(TEXT_ENCODINGS)('pages of %s add up to the text, and stay within maxBytes', (encoding) => {
    const characters = encoding === 'windows-1252' ? 'aé€\n' : 'aé说😀\u0A0A\n';
    const texts = fc.string({ unit: fc.constantFrom(...characters), maxLength: 60, size: 'max' });
    fc.assert(
      fc.property(texts, fc.integer({ min: 4, max: 30 }), fc.boolean(), (text, maxBytes, wholeLines) => {
        const file = encodeText(encoding.startsWith('utf-16') ? `\uFEFF${text}` : text, encoding);
        const pages = [];
        for (let start = 0; start < file.length; start = pages.at(-1).end) {
          const end = Math.min(file.length, start + maxBytes);
          const range = { size: file.length, start, end, wanted: file.length, encoding };
          pages.push(decodePage(file.subarray(start, end), range, { maxBytes, wholeLines }));
        }
        expect(pages.map((page) => page.text).join('')).toBe(text);
        expect(pages.every((page) => page.isText && Buffer.byteLength(page.text) <= maxBytes)).toBe(true);
        if (wholeLines) for (const page of pages.slice(0, -1)) expect(page.text).toMatch(/^[^\n]*$|\n$/);
      }),
    );
  });
});

describe('a glob', () => {
  test.each([
    ['[', 'without a "]"'],
    ['{a', 'without a "}"'],
    ['[z-a]', 'reversed range'],
    ['a\\', 'backslash'],
    ['{a,b}'.repeat(30), 'alternatives'],
  ])('%s is refused', (glob, reason) => {
    expect(() => compileGlob(glob, { hasBraces: true })).toThrow(reason);
  });

  test('may have nested and empty alternatives', () => {
    const glob = compileGlob('*.{js{,x},py}', { hasBraces: true });
    expect(['a.js', 'a.jsx', 'a.py', 'a.ts'].filter((name) => glob.matches([name], false))).toHaveLength(3);
  });

  test('with many wildcards does not backtrack without end', () => {
    expect(compileGlob(`${'*a'.repeat(50)}b`).matches(['a'.repeat(255)], false)).toBe(false);
  });
});
