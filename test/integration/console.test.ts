import { beforeEach, expect, test } from 'vitest';
import { CHROMIUM, openConsole } from '../support/browser.js';
import { needs, ownGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policies.js';

const MARKUP = '<img src=x onerror=alert(1)>';
const policy = shellPolicy({
  sandbox: { warm: 1 },
  servers: { broken: { run: 'false' } },
  roles: { engineer: { tools: ['*', 'room_*', 'channel_*', 'broken__*'], description: MARKUP } },
});

beforeEach((context) => needs(context, ...CHROMIUM));

const within = (page, name) => page.getByRole('region', { name, exact: true });

const FIRST_LINES = `started\n${MARKUP}\nlater\n`;
const FILL_SCREEN = `yes ${'x'.repeat(99)} | head -c ${500_000 - FIRST_LINES.length - 1}; printf .`;

test('an operator follows a room, cancels, closes and revokes, and what agents wrote stays text', async (context) => {
  const gateway = await ownGateway({ policy });
  const room = await gateway.room({ name: 'api', subject: MARKUP });
  await room.write(`docs/${MARKUP}`, `<script>${MARKUP}`);
  await room.call('channel_post', { text: MARKUP });
  await room.call('broken__any');
  await room.call('workspace_read', { path: '../etc/passwd' });
  const operation = await room.start(`
    echo '${MARKUP}'; ${untilFile('go')}; echo later
    ${untilFile('fill')}; ${FILL_SCREEN}; ${untilFile('overfill')}; printf !; sleep 600`);

  const { page, faults, signIn, headers } = await openConsole(context, gateway);
  const shows = (region, text) => within(page, region).getByText(text).first().waitFor();
  const press = (role, name) => page.getByRole(role, { name, exact: true }).first().press('Enter');
  const hasNoMarkup = async () => expect(await page.locator('main img, main script').count()).toBe(0);
  const confirm = async (name) => {
    await press('button', name);
    await page.getByRole('dialog').waitFor();
    for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
    await page.getByRole('dialog').waitFor({ state: 'detached' });
  };
  expect(headers['content-security-policy']).toContain("default-src 'none'");
  await signIn(await gateway.adminToken());

  await shows('Rooms of acme', /MiB of 512 MiB/);
  await shows('Rooms of acme', /KiB of 1 GiB/);
  await shows('Warm pool', '1 of 1');
  await shows('MCP servers', 'offline');
  await shows('Calls a minute', /\d+ in the last hour/);
  await shows('Running now', MARKUP);
  await hasNoMarkup();

  await press('link', 'start');
  await shows('Output', MARKUP);
  const cancel = page.getByRole('button', { name: 'Cancel' });
  await cancel.focus();
  await room.write('go');
  await shows('Output', 'later');
  await shows('Channel', MARKUP);
  expect(await cancel.evaluate((button) => button === button.ownerDocument.activeElement)).toBe(true);
  for (const name of ['Show the files', 'docs/', MARKUP]) await press('button', name);
  await shows('Files', `<script>${MARKUP}`);
  await hasNoMarkup();

  // The screen holds 500,000 characters, and one more pushes out only the first.
  const screenAfter = async (file, last) => {
    const text = () => within(page, 'Output').locator('pre').textContent();
    await room.write(file);
    await expect.poll(async () => (await text()).at(-1)).toBe(last);
    return text();
  };
  const full = await screenAfter('fill', '.');
  // Which of the two streams is shown first is left open.
  const sortedLines = (text) => text.slice(0, FIRST_LINES.length).split('\n').sort();
  expect([full.length, sortedLines(full)]).toEqual([500_000, sortedLines(FIRST_LINES)]);
  const over = await screenAfter('overfill', '!');
  expect([over.length, over.slice(0, 200)]).toEqual([500_000, full.slice(1, 201)]);

  await confirm('Cancel');
  expect(await room.wait(operation)).toMatchObject({ status: 'cancelled' });
  await confirm('Close the room');
  await shows('Use', 'stopped');

  await press('link', 'Audit');
  await page.getByLabel('Text').fill('PASSWD');
  await page.keyboard.press('Enter');
  await expect
    .poll(() => within(page, 'Records').locator('tbody tr').allTextContents())
    .toEqual([expect.stringContaining('path_not_allowed')]);
  await press('link', 'Roles');
  await shows('engineer', 'sh -c {{script}}');
  await hasNoMarkup();

  await press('link', 'Access');
  await page.getByLabel('Subject, token').fill(MARKUP);
  await page.keyboard.press('Enter');
  await shows('Revoked', MARKUP);
  await expect(room.sh('true')).rejects.toThrow();
  await confirm('Lift');
  await shows('Revoked', 'Nothing is revoked.');
  expect(faults).toEqual([]);
});

test('an agent’s token opens nothing, and the page has a dark form and says when it is empty or cut off', async (context) => {
  const gateway = await ownGateway({ policy: shellPolicy() });
  const { page, faults, signIn } = await openConsole(context, gateway, { colorScheme: 'dark' });
  const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
  expect(await background()).toBe('rgb(17, 20, 25)');
  await page.emulateMedia({ colorScheme: 'light' });
  expect(await background()).toBe('rgb(245, 246, 248)');

  await signIn(await gateway.token());
  await page.getByText('This is not an operator’s token.').waitFor();
  await signIn(await gateway.adminToken('acme'));
  await page.getByText('No room yet.').waitFor();
  expect(await within(page, 'Warm pool').count()).toBe(0);
  await gateway.stop();
  await page.getByRole('alert').getByText('The gateway does not answer.').waitFor();
  expect(faults).toEqual([]);
});
