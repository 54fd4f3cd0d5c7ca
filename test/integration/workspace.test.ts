import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { MIB, useSharedGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({
  policy: shellPolicy({
    tools: {
      cat: { description: 'x', run: 'cat {{path}}', params: { path: { type: 'path', required: true } } },
      cat_source: {
        description: 'x',
        run: 'cat src/{{path}}.txt',
        params: { path: { type: 'path', required: true } },
      },
    },
    roles: { blind: { tools: ['sh'] } },
  }),
});
const openSharedRoom = () => gateway.room({ name: 'shared' });

test('a write creates parent directories, keeps the file’s mode, and can append', async () => {
  const room = await openSharedRoom();
  const path = 'new/folder/run.sh';
  expect(await room.call('workspace_write', { path, content: 'old', executable: true })).toMatchObject({
    created: true,
    size: 3,
  });
  expect(
    await room.call('workspace_write', { path: `/workspace/${path}`, content: '#!/bin/sh\n' }),
  ).toMatchObject({ created: false });
  await Promise.all(
    ['echo a\n', 'echo a\n'].map((content) => room.call('workspace_write', { path, content, append: true })),
  );
  expect(await room.out(path)).toBe('a\na\n');
});

test('a reader never sees half of a write', async () => {
  const room = await openSharedRoom();
  await room.write('atomic', 'a'.repeat(MIB));
  const id = await room.start('until [ -e atomic-done ]; do wc -c < atomic; done | sort -u');
  for (const letter of 'bcdefg') await room.write('atomic', letter.repeat(MIB));
  await room.write('atomic-done');
  expect((await room.wait(id)).stdout).toBe(`${MIB}\n`);
});

test('a file can be read by line range, or in pages that never split a character', async () => {
  const room = await openSharedRoom();
  await room.write('lines', '\uFEFFone\r\n€€€€\nthree\nfour');
  const read = (more) => room.call('workspace_read', { path: 'lines', ...more });
  expect((await read({ startLine: 2, endLine: 3 })).content).toBe('€€€€\nthree\n');
  expect((await read({ startLine: 4, endLine: 99 })).content).toBe('four');
  expect((await read({ startLine: 9 })).content).toBe('');

  let text = '';
  for (let page = { nextOffset: 0 }; page.nextOffset !== undefined; text += page.content)
    page = await read({ offset: page.nextOffset, maxBytes: 5 });
  expect(text).toBe('\uFEFFone\r\n€€€€\nthree\nfour');
});

test('20 MB of binary content is written and read back intact', async () => {
  const room = await openSharedRoom();
  const bytes = randomBytes(20 * MIB);
  for (let offset = 0; offset < bytes.length; offset += 5 * MIB) {
    await room.call('workspace_write', {
      path: 'big',
      content: bytes.toString('base64', offset, offset + 5 * MIB),
      encoding: 'base64',
      append: true,
    });
  }
  const parts = [];
  for (
    let page = { nextOffset: 0 };
    page.nextOffset !== undefined;
    parts.push(Buffer.from(page.content, page.encoding))
  ) {
    page = await room.call('workspace_read', { path: 'big', offset: page.nextOffset, maxBytes: 8 * MIB });
  }
  expect(Buffer.concat(parts).equals(bytes)).toBe(true);
});

test('edits apply in order, and atomically', async () => {
  const room = await openSharedRoom();
  await room.write('edited', 'one two two');
  const edit = (...edits) => room.call('workspace_edit', { path: 'edited', edits });
  const first = { oldText: 'one', newText: '$& 1' };

  expect(await edit(first, { oldText: 'two', newText: '2' })).toMatchObject({
    code: 'edit_conflict',
    message: expect.stringMatching(/Edit 2 of 2.*2 times/),
  });
  expect(await edit(first, { oldText: 'three', newText: '3' })).toMatchObject({ code: 'edit_conflict' });
  expect(await room.read('edited')).toBe('one two two');
  expect(
    await edit(first, { oldText: 'two', newText: '2', replaceAll: true }, { oldText: '1 2', newText: '12' }),
  ).toMatchObject({ replacements: 4 });
  expect(await room.read('edited')).toBe('$& 12 2');
});

test('concurrent edits of one file are all applied', async () => {
  const room = await openSharedRoom();
  const letters = [...'abcdefgh'];
  await room.write('together', letters.join(''));
  await Promise.all(
    letters.map((oldText) =>
      room.call('workspace_edit', { path: 'together', edits: [{ oldText, newText: oldText.toUpperCase() }] }),
    ),
  );
  expect(await room.read('together')).toBe('ABCDEFGH');
});

async function createRoomWithTree() {
  const room = await gateway.room();
  await room.out(
    String.raw`mkdir -p .git src/deep; echo needle > .git/x; printf 'hay\nNeedle (1)\n' > src/a.py; echo needle > src/deep/b.txt; printf 'needle\0' > blob; ln -s /etc link`,
  );
  return room;
}

test('workspace_list returns entries in order and in pages', async () => {
  const room = await createRoomWithTree();
  const listPaths = async (args) => (await room.call('workspace_list', args)).entries.map(({ path }) => path);
  expect(await listPaths({})).toEqual(['.git', 'blob', 'link', 'src']);
  expect(await listPaths({ recursive: true, offset: 3, limit: 3 })).toEqual(['src', 'src/a.py', 'src/deep']);
  expect(await room.call('workspace_list', { limit: 3 })).toMatchObject({ truncated: true, nextOffset: 3 });
});

test('workspace_search matches patterns and literals, and skips .git, binary files and symlinks', async () => {
  const room = await createRoomWithTree();
  const search = (args) => room.call('workspace_search', args);
  expect(await search({ pattern: 'n.edle' })).toMatchObject({
    matches: [{ path: 'src/deep/b.txt', line: 1 }],
    skippedFiles: 1,
  });
  expect(
    (await search({ pattern: 'needle (', literal: true, ignoreCase: true, glob: '*.py' })).matches,
  ).toEqual([{ path: 'src/a.py', line: 2, text: 'Needle (1)' }]);
  expect(await search({ pattern: 'eedle', limit: 1 })).toMatchObject({ truncated: true });
  expect((await search({ pattern: 'warroom' })).matches).toEqual([]);
  expect(await search({ pattern: '(' })).toMatchObject({ code: 'invalid_arguments' });
});

test('a pattern with catastrophic backtracking is refused, and a running operation is unaffected', async () => {
  const room = await openSharedRoom();
  const id = await room.start(untilFile('searched'));
  await room.write('trap', `${'a'.repeat(64)}!`);
  expect(await room.call('workspace_search', { path: 'trap', pattern: '^(a+)+$' })).toMatchObject({
    code: 'invalid_arguments',
  });
  await room.write('searched');
  expect((await room.wait(id)).status).toBe('succeeded');
});

test('deleting a directory requires "recursive", and then works regardless of permissions and file names', async () => {
  const room = await openSharedRoom();
  await room.out(
    String.raw`mkdir -p doomed/locked; touch doomed/locked/x "doomed/$(printf '\377')"; chmod 0 doomed/locked`,
  );
  expect(await room.call('workspace_delete', { path: 'doomed' })).toMatchObject({
    code: 'invalid_arguments',
  });
  expect(await room.call('workspace_delete', { path: 'doomed', recursive: true })).toMatchObject({
    deleted: 4,
  });
  expect(await room.call('workspace_delete', { path: 'doomed' })).toMatchObject({ code: 'not_found' });
  expect(await room.call('workspace_delete', { path: '.', recursive: true })).toMatchObject({
    code: 'path_not_allowed',
  });
});

test('a path that is not a regular file, and invalid arguments, are refused with the cause', async () => {
  const room = await openSharedRoom();
  await room.out('mkdir -p odd; mkfifo odd/fifo; touch odd/file');
  const getMessage = async (tool, args) => (await room.call(tool, args)).message;
  expect(await getMessage('workspace_read', { path: 'odd/fifo' })).toContain('not a regular file');
  expect(await getMessage('workspace_write', { path: 'odd', content: '' })).toContain('is a folder');
  expect(await getMessage('workspace_write', { path: 'odd/file/x', content: '' })).toContain(
    'uses a file as if it were a directory',
  );
  expect(
    await getMessage('workspace_write', { path: 'odd/x', content: 'no base64!', encoding: 'base64' }),
  ).toContain('not base64');
  expect(await getMessage('workspace_read', { path: '', startLine: 'one', endLine: {} })).toMatch(
    /^"path" must not be empty.*"startLine" must be a number\. "endLine" must be a number/,
  );
  expect(await getMessage('workspace_write', { path: '~/x', content: '' })).toContain('outside');
  expect(await getMessage('workspace_read', { path: 'a\0b' })).toContain('NUL');
  expect(await room.out('ls -a | grep -c staging || true')).toBe('0\n');
});

describe('a path that leads outside the workspace', () => {
  const CREATE_SYMLINKS = `echo secret > /tmp/secret; ln -sfn /tmp/secret file; ln -sfn /tmp/none dangling; ln -sfn /tmp folder; ln -sfn file chain; ln -sfn loop loop; mkdir -p src; ln -sfn /tmp/secret src/out.txt`;

  test.each([
    'file',
    'dangling',
    'folder/secret',
    'folder/new',
    'chain',
    'loop',
    'folder/../etc/passwd',
    '../tmp/secret',
    '/tmp/secret',
    '/workspace-other/x',
  ])('is refused: %s', async (path) => {
    const room = await gateway.room({ name: 'links' });
    await room.out(CREATE_SYMLINKS);
    const attempts = [
      ['workspace_read'],
      ['workspace_list'],
      ['cat'],
      ['workspace_search', { pattern: 's' }],
      ['workspace_write', { content: 'x' }],
      ['workspace_edit', { edits: [{ oldText: 's', newText: 'x' }] }],
    ];
    for (const [tool, args] of attempts)
      expect(await room.call(tool, { path, ...args }), tool).toMatchObject({ code: 'path_not_allowed' });
    expect(await room.out('ls /tmp; cat /tmp/secret')).toBe('secret\nsecret\n');
  });

  test('is refused when the tool’s template adds text around it', async () => {
    const room = await gateway.room({ name: 'links' });
    await room.out(CREATE_SYMLINKS);
    expect(await room.call('cat_source', { path: 'out' })).toMatchObject({
      code: 'path_not_allowed',
    });
  });

  test('is deleted as a symlink without touching its target, while a symlink that stays inside is followed', async () => {
    const room = await gateway.room({ name: 'links' });
    await room.out(CREATE_SYMLINKS);
    expect(await room.call('workspace_delete', { path: 'folder/secret' })).toMatchObject({
      code: 'path_not_allowed',
    });
    for (const path of ['file', 'dangling', 'folder'])
      expect(await room.call('workspace_delete', { path, recursive: true })).toMatchObject({ deleted: 1 });
    await room.out('ln -s /workspace/src/real inner');
    await room.write('inner', 'through');
    expect(await room.out('cat /tmp/secret src/real')).toBe('secret\nthrough');
  });
});

test.each(['legacy', 'modern'])(
  'a %s client sees files as resources, if its role may read them',
  async (era) => {
    const room = await gateway.room({ era });
    expect((await room.client.listResources()).resources).toEqual([]);
    expect((await room.call('room_info')).state).toBe('new');
    await room.out(String.raw`mkdir d; echo '# Hi' > 'd/a b#.md'; printf '\211PNG' > i.png`);

    const { resources } = await room.client.listResources(undefined, { cacheMode: 'bypass' });
    expect(resources.map(({ uri }) => uri)).toEqual(['workspace:///d/a%20b%23.md', 'workspace:///i.png']);
    const read = async (uri, { client } = room) => (await client.readResource({ uri })).contents[0];
    expect(await read(resources[0].uri)).toMatchObject({ text: '# Hi\n', mimeType: 'text/markdown' });
    expect(await read(resources[1].uri)).toMatchObject({ blob: 'iVBORw==', mimeType: 'image/png' });
    await expect(read('workspace:///..%2Fetc/passwd')).rejects.toThrow('outside');
    await expect(read('workspace:///none')).rejects.toThrow('not found');
    await expect(
      read(resources[0].uri, await gateway.room({ era, name: room.name, role: 'blind' })),
    ).rejects.toThrow();
  },
);
