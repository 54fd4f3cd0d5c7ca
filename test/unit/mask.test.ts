import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Veil } from '../../src/calls/veil.ts';
import { maskOf } from '../../src/secrets/mask.ts';
import { SecretKeeper } from '../../src/secrets/secret-keeper.ts';
import { formsOf, StreamMask } from '../../src/wire/mask.ts';

function streamed(secrets, chunks) {
  const mask = new StreamMask(formsOf(secrets).map((form) => Buffer.from(form)));
  return chunks.map((chunk) => mask.push(Buffer.from(chunk)).toString()).join('') + mask.end().toString();
}

test('however a stream is cut, no secret comes out whole, and text without one comes out as it went in', () => {
  const text = (constraints) => fc.string({ unit: fc.constantFrom('a', 'b'), ...constraints });
  fc.assert(
    fc.property(
      fc.array(text({ minLength: 6, maxLength: 9 }), { minLength: 1, maxLength: 3 }),
      fc.array(text()),
      (secrets, chunks) => {
        const [whole, out] = [chunks.join(''), streamed(secrets, chunks)];
        expect(secrets.filter((secret) => out.includes(secret))).toEqual([]);
        expect(out === whole).toBe(!secrets.some((secret) => whole.includes(secret)));
      },
    ),
    { seed: 1, numRuns: 3000 },
  );
});

test('only what may begin a secret is held back', () => {
  const mask = new StreamMask([Buffer.from('hunter-two')]);
  expect(['a hun', 'gry hunter', '-two!'].map((chunk) => mask.push(Buffer.from(chunk)).toString())).toEqual([
    'a ',
    'hungry ',
    '***!',
  ]);
});

test('a value is masked also as JSON and a URL have it, in keys too, unless it is short', () => {
  const mask = maskOf(formsOf(['a "b" c/d', 'short']));
  expect(mask({ 'a "b" c/d': ['a \\"b\\" c/d', '?q=a%20%22b%22%20c%2Fd', 'short', 1] })).toEqual({
    '***': ['***', '?q=***', 'short', 1],
  });
});

test('a veil keeps every offset, also where held bytes come again or a gap follows them', () => {
  const taken = [];
  const veil = new Veil([Buffer.from('hunter-two')], [Buffer.from('hunter-two')], (offset, bytes) =>
    taken.push([offset, bytes.toString()]),
  );
  for (const [offset, text] of [
    [0, 'a hunt'],
    [2, 'hunte'],
    [7, 'r-two hu'],
    [100, 'b h'],
  ])
    veil.push(offset, Buffer.from(text));
  veil.end();
  expect(taken).toEqual([
    [0, 'a '],
    [2, '********** '],
    [13, 'hu'],
    [100, 'b '],
    [102, 'h'],
  ]);
});

test('a veil does not hold back the start of a secret that the role is not handed, since the delay would give it away', () => {
  const taken = [];
  new Veil([Buffer.from('hunter-two')], [], (_, bytes) => taken.push(bytes.toString())).push(
    0,
    Buffer.from('hunter-two hunt'),
  );
  expect(taken).toEqual(['********** hunt']);
});

test('every current value of the vault is masked, however many the policy names', async () => {
  const vault = Array.from({ length: 300 }, (_, index) => `a/${index}`);
  const keeper = new SecretKeeper({
    read: async (_, names) => new Map(names.map((name) => [name, `<value ${name}>`])),
  });
  const mask = await keeper.maskFor('t', { values: [], vault });
  expect(mask('<value a/0> <value a/299>')).toBe('*** ***');
});
