import { beforeAll, describe, expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const SECRET = 'sésame-ouvre-toi';

// The base image has git and ripgrep, whose answers the tests compare with Warroom's.
const gateway = useSharedGateway({
  env: { FILES_SECRET: SECRET },
  policy: shellPolicy({
    sandbox: { image: process.env.WARROOM_TEST_BASE_IMAGE },
    tools: {
      show: {
        description: 'x',
        run: 'cat {{file}}',
        cwd: 'app',
        env: { PASSWORD: '{env:FILES_SECRET}' },
        params: { file: { type: 'path', required: true, mustExist: true } },
      },
    },
  }),
});

const toLines = (text) => text.split('\n').filter(Boolean).sort();
const toPaths = (rows) => rows.map(({ path }) => path);
const createFiles = (room, paths) =>
  room.out(paths.map((path) => `mkdir -p "$(dirname '${path}')"; echo needle > '${path}'`).join('\n'));
const searchPaths = async (room, args) =>
  toPaths((await room.call('workspace_search', { pattern: '^needle', ...args })).matches);

describe('paths that git ignores', () => {
  let room;
  const list = (args) => room.call('workspace_list', { recursive: true, ...args });
  beforeAll(async () => {
    room = await gateway.room();
    await room.out('mkdir .venv; for i in $(seq 600); do echo needle > .venv/$i.py; done');
    await createFiles(room, ['src/app.py', 'a.log', 'env/lib/x.py']);
    await room.write('.gitignore', '.venv/\n*.log\n');
    await room.write('env/.gitignore', '*\n');
  });

  test('come last, in pages that add up to the whole list', async () => {
    const all = toPaths((await list({ limit: 5000 })).entries);
    expect(all.slice(0, 5)).toEqual(['.gitignore', 'env', 'src', 'src/app.py', '.venv']);
    expect(all).toHaveLength(609);
    const paged = [];
    for (let page = { nextOffset: 0 }; page.nextOffset !== undefined; paged.push(...page.entries))
      page = await list({ offset: page.nextOffset, limit: 250 });
    expect(toPaths(paged)).toEqual(all);
    expect(await searchPaths(room, { limit: 2 })).toEqual(['src/app.py', '.venv/1.py']);
  });

  test('can be skipped, which the text and the data both say', async () => {
    const { content, structuredContent } = await room.callTool({
      name: 'workspace_search',
      arguments: { pattern: 'needle', ignored: 'skip' },
    });
    expect(structuredContent).toMatchObject({
      matches: [{ path: 'src/app.py' }],
      skippedIgnored: 4,
      notes: [expect.stringMatching(/\.venv\/, a\.log.*ignored to "last"/)],
    });
    expect(content[0].text).toContain(`[${structuredContent.notes[0]}]`);
    expect(toPaths((await list({ ignored: 'skip', recursive: false })).entries)).toEqual([
      '.gitignore',
      'env',
      'src',
    ]);
  });

  test.each([
    [{ path: '.venv' }, '.venv/1.py'],
    [{ path: 'a.log' }, 'a.log'],
    [{ path: 'env' }, 'env/lib/x.py'],
    [{ path: 'env/lib' }, 'env/lib/x.py'],
    [{ glob: '*.log' }, 'a.log'],
  ])('are not skipped if %j names them', async (args, expected) => {
    expect(await searchPaths(room, { ...args, ignored: 'skip' })).toContain(expected);
  });

  test.each([
    ['sha1', 2],
    ['sha1', 4],
    ['sha256', 3],
  ])('are the same as for git, with %s and index version %i', async (hash, version) => {
    const directory = `${hash}-${version}`;
    const repository = await gateway.room({ name: 'repositories' });
    const files =
      `a.log keep.log A.LOG top sub/top sub/a.log sub/own build/x build/keep build/tracked lib/build
      doc/a/b/c.pdf doc/c.pdf #hash !bang 1.tmp x.tmp {a,b} a private 说明.md 说明.log out/x out/keep`.split(
        /\s+/,
      );
    await createFiles(
      repository,
      files.map((file) => `${directory}/${file}`),
    );
    const rules = String.raw`*.log !keep.log /top build/ !build/keep doc/**/*.pdf #hash \!bang [[:digit:]].tmp {a,b} [ out/* !out/keep`;
    await repository.write(`${directory}/.gitignore`, `\uFEFF${rules.replaceAll(' ', ' \r\n')}`);
    await repository.write(`${directory}/sub/.gitignore`, '!a.log\n/own\n');
    const expected = await repository.out(`cd ${directory}; git init -q --object-format=${hash}
      mkdir -p .git/info; printf 'private\nkeep.log\n' > .git/info/exclude
      git add -f a build/tracked 说明.log; git add -N top -f; git update-index --index-version ${version}
      git -c core.quotePath=false ls-files -co --exclude-standard | grep -v .gitignore`);
    const found = await searchPaths(repository, { path: directory, ignored: 'skip' });
    expect(found).toContain(`${directory}/build/tracked`);
    expect(found.sort()).toEqual(toLines(expected).map((file) => `${directory}/${file}`));
  });
});

test('a glob selects the same files as in ripgrep', async () => {
  const room = await gateway.room();
  const files = `a.py A.PY .h.py b.js c.log src/a.py src/deep/b.ts src/deep/src/c.py node_modules/p/i.js
    lib/node_modules/j.js ignored/x.py a(1).py [id].js a,b`;
  await createFiles(room, files.split(/\s+/));
  await room.write('.gitignore', 'ignored\n*.log\n');
  const globs =
    String.raw`*.py *.log * ** !node_modules !node_modules/ !/node_modules !node_modules/** !*.py !**/
    !**/node_modules/** !src/deep !a.py/ src src/ src/* src/** /*.py /**/a.py *.{js,ts} *.{py} !*.{js,ts} {src,lib}/**
    {b.js,src/a.py} src/**.py **.py src/**/*.py **/src/*.py deep/*.ts a(1).py [id].js \[id\].js [[]id[]].js [!a].py
    [a-b].* ?.py a,b ignored/**`.split(/\s+/);
  const cases = [
    ...globs.map((glob) => [glob, '.']),
    ['!src', 'src'],
    ['src/*/*.ts', 'src'],
    ['*.js', 'a.py'],
  ];
  for (const [glob, path] of cases) {
    const expected = await room.out(
      `rg -l --hidden --no-require-git -g '${glob}' ^needle ${path} | sed 's,^\\./,,'`,
    );
    expect((await searchPaths(room, { glob, path, ignored: 'skip' })).sort(), glob).toEqual(
      toLines(expected),
    );
  }
  expect(await searchPaths(room, { glob: './src/*.py' })).toEqual(['src/a.py']);
  expect((await room.call('workspace_search', { pattern: 'x', glob: 'src' })).notes[1]).toContain(
    'selects no file',
  );
  expect(await room.call('workspace_search', { pattern: 'x', glob: '[' })).toMatchObject({
    code: 'invalid_arguments',
  });
});

describe('text files', () => {
  const openRoom = () => gateway.room({ name: 'text' });
  const ENCODERS = {
    'utf-8': (text) => Buffer.from(`\uFEFF${text}`),
    'utf-16le': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
    'utf-16be': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
    'windows-1252': (text) => Buffer.from(text, 'latin1'),
  };
  const writeBytes = (room, path, bytes, append = false) =>
    room.call('workspace_write', { path, content: bytes.toString('base64'), encoding: 'base64', append });

  test.each(Object.entries(ENCODERS))(
    'in %s are read, searched and edited, and keep it',
    async (path, encode) => {
      const room = await openRoom();
      await writeBytes(room, path, encode(`using café;\r\nkey ${SECRET}\r\n`));
      expect(await room.call('workspace_read', { path, startLine: 2 })).toMatchObject({
        content: 'key ***\r\n',
        encoding: 'utf8',
      });
      expect((await room.call('workspace_search', { path, pattern: '^(using|key)' })).matches).toMatchObject([
        { line: 1, text: 'using café;' },
        { line: 2, text: 'key ***' },
      ]);

      const edits = [
        { oldText: 'café;\nkey', newText: 'thé;\nclé' },
        { insertAtLine: 1, newText: '// ü' },
      ];
      expect(await room.call('workspace_edit', { path, edits })).toMatchObject({ replacements: 2 });
      await room.call('workspace_write', { path, content: 'fin ñ', append: true });
      const expected = encode(`// ü\r\nusing thé;\r\nclé ${SECRET}\r\nfin ñ`);
      expect((await room.call('workspace_read', { path, encoding: 'base64' })).content).toBe(
        expected.toString('base64'),
      );
      expect(Buffer.from(await (await room.http('GET', `/files/${path}`)).arrayBuffer())).toEqual(expected);
    },
  );

  test('refuse a character that their encoding lacks, and take appended base64 as it is', async () => {
    const room = await openRoom();
    const path = 'latin';
    await writeBytes(room, path, Buffer.from('café', 'latin1'));
    const refusal = { code: 'invalid_arguments', message: expect.stringContaining('cannot hold "说"') };
    expect(
      await room.call('workspace_edit', { path, edits: [{ oldText: 'c', newText: '说' }] }),
    ).toMatchObject(refusal);
    expect(await room.call('workspace_write', { path, content: '说', append: true })).toMatchObject(refusal);
    await writeBytes(room, path, Buffer.from([0x80]), true);
    expect(await room.call('workspace_read', { path })).toMatchObject({
      content: 'café€',
      fileEncoding: 'windows-1252',
    });
  });

  test.each(['utf-8', 'utf-16le', 'utf-16be'])(
    'in %s are paged by whole lines, within a range',
    async (encoding) => {
      const room = await openRoom();
      // In UTF-16, the bytes of these three characters contain those of a line feed.
      const lines = Array.from({ length: 4000 }, (_, index) => `line ${index + 1} \u0A05\u0100\u0A05 😀\n`);
      await writeBytes(room, 'long', ENCODERS[encoding](lines.join('')));
      const args = { path: 'long', maxBytes: 8192, wholeLines: true, endLine: 3000 };
      const pages = [await room.call('workspace_read', { ...args, startLine: 10 })];
      while (pages.at(-1).truncated)
        pages.push(await room.call('workspace_read', { ...args, offset: pages.at(-1).nextOffset }));
      expect(pages[0].notes.at(-1)).toContain(`offset ${pages[0].nextOffset} and endLine 3000`);
      expect(pages.every(({ content }) => content.endsWith('\n'))).toBe(true);
      expect(pages.map(({ content }) => content).join('')).toBe(lines.slice(9, 3000).join(''));
    },
  );

  test.each([{}, { oldText: 'a', insertAtLine: 1 }, { insertAtLine: 1, replaceAll: true }])(
    'are not edited with %j',
    async (edit) => {
      const room = await openRoom();
      expect(
        await room.call('workspace_edit', { path: 'any', edits: [{ ...edit, newText: 'x' }] }),
      ).toMatchObject({
        code: 'invalid_arguments',
        message: expect.stringContaining('"insertAtLine"'),
      });
    },
  );

  test('lose their hard link when they are edited or appended to, so the other name keeps its content', async () => {
    const room = await openRoom();
    await room.out('printf old > store; ln store edited; ln store appended');
    await room.call('workspace_edit', { path: 'edited', edits: [{ oldText: 'old', newText: 'new' }] });
    await room.call('workspace_write', { path: 'appended', content: 'er', append: true });
    expect(await room.out('grep . store edited appended')).toBe('store:old\nedited:new\nappended:older\n');
  });
});

describe('not_found', () => {
  let room;
  beforeAll(async () => {
    room = await gateway.room();
    await createFiles(room, [
      'README.md',
      'cafe\u0301.txt',
      'app/src/main.py',
      'app/view.tsx',
      `${SECRET}.txt`,
    ]);
    await room.out('touch /tmp/private; ln -s /tmp outside; ln -s /tmp/private shortcut');
  });

  test.each([
    ['readme.md', 'README.md'],
    ['README.md ', 'README.md'],
    ['README', 'README.md'],
    ['caf\u00E9.txt', 'cafe\u0301.txt'],
    ['app/src/mian.py', 'app/src/main.py'],
    ['App/scr/main.py', 'app/src/main.py'],
    ['app/source/main.py', 'app/src/main.py'],
    ['main.py', 'app/src/main.py'],
    ['app\\src\\main.py', 'app/src/main.py'],
    ['/workspace/app/view.js', 'app/view.tsx'],
    ['sesame-ouvre-toi.txt', '***.txt'],
  ])('for %j suggests %j', async (path, expected) => {
    expect((await room.call('workspace_read', { path })).message).toBe(
      `${JSON.stringify(path)} does not exist. Did you mean "${expected}"?`,
    );
  });

  test.each(['unrelated.txt', 'Outside/private', 'outside\\private', 'Shortcut', '..\\tmp\\private'])(
    'for %j suggests nothing',
    async (path) => {
      expect((await room.call('workspace_read', { path })).message).toBe(
        `${JSON.stringify(path)} does not exist.`,
      );
    },
  );

  test.each([
    ['workspace_list', { path: 'App' }, 'app'],
    ['workspace_search', { path: 'App', pattern: 'x' }, 'app'],
    ['workspace_edit', { path: 'readme.md', edits: [{ oldText: 'a', newText: 'b' }] }, 'README.md'],
    ['workspace_delete', { path: 'readme.md' }, 'README.md'],
    ['show', { file: 'src/Main.py' }, 'src/main.py'],
    ['show', { file: 'main.py' }, 'src/main.py'],
  ])('from %s with %j suggests %s', async (tool, args, expected) => {
    expect(await room.call(tool, args)).toMatchObject({
      code: 'not_found',
      message: expect.stringContaining(`Did you mean "${expected}"?`),
    });
  });
});
