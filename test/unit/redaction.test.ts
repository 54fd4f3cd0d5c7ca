import fc from 'fast-check';
import { expect, test } from 'vitest';
import { OutputSpool } from '../../src/calls/output/output-spool.ts';
import { OutputRedactor } from '../../src/calls/output/output-redactor.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { SecretResolver } from '../../src/secrets/secret-resolver.ts';
import { secretEncodings, InjectedSecretRedactor } from '../../src/wire/redaction.ts';

function redactChunks(secrets, chunks) {
  const redactor = new InjectedSecretRedactor(
    secretEncodings(secrets).map((encoding) => Buffer.from(encoding)),
  );
  return (
    chunks.map((chunk) => redactor.push(Buffer.from(chunk)).toString()).join('') + redactor.end().toString()
  );
}

test('however a stream is chunked, every secret is redacted, and text without a secret is unchanged', () => {
  const text = (constraints) => fc.string({ unit: fc.constantFrom('a', 'b'), ...constraints });
  fc.assert(
    fc.property(
      fc.array(text({ minLength: 6, maxLength: 9 }), { minLength: 1, maxLength: 3 }),
      fc.array(text()),
      (secrets, chunks) => {
        const [whole, out] = [chunks.join(''), redactChunks(secrets, chunks)];
        expect(secrets.filter((secret) => out.includes(secret))).toEqual([]);
        expect(out === whole).toBe(!secrets.some((secret) => whole.includes(secret)));
      },
    ),
    { seed: 1, numRuns: 3000 },
  );
});

test('only bytes that may be the start of a secret are held back', () => {
  const redactor = new InjectedSecretRedactor([Buffer.from('hunter-two')]);
  expect(
    ['a hun', 'gry hunter', '-two!'].map((chunk) => redactor.push(Buffer.from(chunk)).toString()),
  ).toEqual(['a ', 'hungry ', '***!']);
});

test('a secret is also redacted when it is JSON-escaped, URL-encoded or an object key, unless it is short', () => {
  const redactor = new Redactor(() => secretEncodings(['a "b" c/d', 'short', '123456']));
  expect(
    redactor.redactJson({ 'a "b" c/d': ['a \\"b\\" c/d', '?q=a%20%22b%22%20c%2Fd', 'short', 1, 123456] }),
  ).toEqual({
    '***': ['***', '?q=***', 'short', 1, '***'],
  });
});

test('the stream redactor preserves offsets, even if held-back bytes are sent again or are followed by a gap', () => {
  const emitted = [];
  const streamRedactor = new OutputRedactor(
    () => ['hunter-two'],
    [Buffer.from('hunter-two')],
    (offset, bytes) => emitted.push([offset, bytes.toString()]),
  );
  for (const [offset, text] of [
    [0, 'a hunt'],
    [2, 'hunte'],
    [7, 'r-two hu'],
    [100, 'b h'],
  ])
    streamRedactor.push(offset, Buffer.from(text));
  streamRedactor.end();
  expect(emitted).toEqual([
    [0, 'a '],
    [2, '********** '],
    [13, 'hu'],
    [100, 'b '],
    [102, 'h'],
  ]);
});

test('the stream redactor does not hold back the start of a secret that was not injected, because the delay would leak it', () => {
  const emitted = [];
  new OutputRedactor(
    () => ['hunter-two'],
    [],
    (_, bytes) => emitted.push(bytes.toString()),
  ).push(0, Buffer.from('hunter-two hunt'));
  expect(emitted).toEqual(['********** hunt']);
});

test('a secret that was not held back is still redacted in the stored chunk', () => {
  const streamRedactor = new OutputRedactor(
    () => ['hunter-two'],
    [],
    (offset, bytes) => spool.add(offset, bytes),
  );
  const spool = new OutputSpool('stdout', (bytes) => streamRedactor.redact(bytes));
  streamRedactor.push(0, Buffer.from('a hunt'));
  streamRedactor.push(6, Buffer.from('er-two'));
  expect(spool.listUnstored()[0].bytes.toString()).toBe('a **********');
});

test('a truncated secret in an error message is redacted only if the caller sent the whole secret', () => {
  const redactor = new Redactor(() => secretEncodings(['hunter-"two"']));
  const message = String.raw`"../hunter-\"t…" leads outside. "hunt…"`;
  expect(redactor.redactErrorMessage(message, { a: [{ b: '../hunter-"two"' }] })).toBe(
    '"../***…" leads outside. "***…"',
  );
  expect(redactor.redactErrorMessage(message, { a: '../hunter-"t' })).toBe(message);
});

/** Returns a resolver for a mock vault that holds `values`. The vault's store fails while `state.isDown` is set. */
function createResolver(values, state = {}) {
  const respond = async (entries) => {
    if (state.isDown) throw new Error('the store is down');
    return new Map(entries);
  };
  return new SecretResolver({
    readVersions: () => respond(Object.entries(values)),
    read: (_, names) => respond(names.map((name) => [name, values[name]])),
  });
}
const callerWithSecrets = (...vault) => ({ tenant: 't', policy: { secrets: { values: [], vault } } });

test('every current vault value is redacted, however many the policy references', async () => {
  const vault = Array.from({ length: 300 }, (_, index) => `a/${index}`);
  const resolver = createResolver(Object.fromEntries(vault.map((name) => [name, `<value ${name}>`])));
  const redactor = await resolver.loadRedactor(callerWithSecrets(...vault));
  expect(redactor.redactText('<value a/0> <value a/299>')).toBe('*** ***');
});

test('a new secret is redacted from the next call on, including in calls that had already started', async () => {
  const values = { 'demo/a': 'first-value' };
  const resolver = createResolver(values);
  const earlier = await resolver.loadRedactor(callerWithSecrets('demo/a'));
  Object.assign(values, { 'demo/a': 'second-value', 'demo/b': 'other-value' });
  for (const redactor of [await resolver.loadRedactor(callerWithSecrets('demo/b')), earlier])
    expect(redactor.redactText('first-value second-value other-value')).toBe('*** *** ***');
});

test('while the store is down, cached secrets are redacted, and a call is refused if its secrets are not cached', async () => {
  const state = { isDown: true };
  const resolver = createResolver({ 'demo/a': 'first-value' }, state);
  await expect(resolver.loadRedactor(callerWithSecrets('demo/a'))).rejects.toMatchObject({
    code: 'store_unavailable',
  });
  expect((await resolver.loadRedactor(callerWithSecrets())).redactText('no secret')).toBe('no secret');
  state.isDown = false;
  await resolver.loadRedactor(callerWithSecrets('demo/a'));
  state.isDown = true;
  expect((await resolver.loadRedactor(callerWithSecrets('demo/a'))).redactText('first-value')).toBe('***');
});
