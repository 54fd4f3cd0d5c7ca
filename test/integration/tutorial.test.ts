import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { connect } from '../support/clients/room-client.js';
import { Gateway } from '../support/gateway/gateway.js';
import { copyProject, linkDependencies } from '../support/project-copy.js';
import { findFreePort } from '../support/servers/free-port.js';

/** Each `sh` block is a step. The `text` block after it, if any, has lines that its output must contain. */
const STEPS = [...readFileSync(`${ROOT}docs/tutorial.md`, 'utf8').matchAll(/^```(sh|text)\n([^]*?)^```/gm)]
  .map(([, language, code]) => ({ language, code }))
  .flatMap(({ language, code }, index, blocks) => {
    const next = blocks[index + 1];
    return language === 'sh'
      ? { code, expected: next?.language === 'text' ? next.code.trim().split('\n') : [] }
      : [];
  });

/** Starts a shell that keeps its variables between steps, as a terminal does. */
function openTerminal(options) {
  const shell = spawn('bash', [], { ...options, detached: true });
  const closed = once(shell, 'close');
  let output = '';
  shell.stdout.on('data', (data) => (output += data));
  shell.stdin.write('exec 2>&1\n');
  onTestFinished(async () => {
    process.kill(-shell.pid, 'SIGINT');
    shell.stdin.end();
    await closed;
  });
  /** Types `code`, and returns what was printed by the time that `endMarker` appears or the code has finished. */
  return async (code, endMarker = 'STEP FINISHED') => {
    output = '';
    shell.stdin.write(`${code}echo STEP FINISHED $?\n`);
    await expect.poll(() => output, { timeout: 400_000 }).toMatch(new RegExp(`${endMarker}|STEP FINISHED`));
    return output;
  };
}

test('the tutorial’s commands print what the tutorial says', { timeout: 600_000 }, async () => {
  // It is never started. It only removes the containers and volumes of the tutorial's gateway.
  const cleaner = new Gateway();
  onTestFinished(() => cleaner.dispose());
  const port = await findFreePort();
  const env = {
    ...process.env,
    WARROOM_PORT: port,
    WARROOM_METRICS_PORT: 0,
    WARROOM_URL: `http://127.0.0.1:${port}`,
    WARROOM_LOG_LEVEL: 'info',
  };
  const options = { cwd: linkDependencies(copyProject()), env };
  const [firstTerminal, secondTerminal] = [openTerminal(options), openTerminal(options)];

  expect(STEPS.length).toBeGreaterThan(10);
  for (const { code, expected } of STEPS) {
    const isServer = code.startsWith('npm start');
    const output = await (isServer ? firstTerminal(code, 'Ctrl-C') : secondTerminal(code));
    if (isServer) cleaner.instance = /"instance":"(\w+)"/.exec(output)?.[1];
    for (const line of expected) expect(output, code).toContain(line);
    if (expected.length === 0) expect(output, code).toBe('STEP FINISHED 0\n');
    if (!isServer) continue;

    // The tutorial tells the reader to connect an agent with the printed configuration.
    const { url, headers } = JSON.parse(/^\{\n[^]*?^\}/m.exec(output)[0]).mcpServers.warroom;
    const { client } = await connect(url, headers.Authorization.replace('Bearer ', ''), 'legacy');
    expect(url).toContain('/rooms/demo/');
    expect((await client.listTools()).tools.map(({ name }) => name)).toContain('test');
    await client.close();
  }
});
