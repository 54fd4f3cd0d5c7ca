import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { CHROMIUM_REQUIREMENT, openConsole } from '../support/clients/browser.js';
import { skipUnlessMet, startTestGateway, useSharedGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const MARKUP = '<img src=x onerror=alert(1)>';
const policy = shellPolicy({
  sandbox: { warm: 1 },
  servers: { broken: { run: 'false' } },
  roles: { engineer: { tools: ['*', 'room_*', 'channel_*', 'broken__*'], description: MARKUP } },
});

beforeEach((context) => skipUnlessMet(context, ...CHROMIUM_REQUIREMENT));

const getRegion = (page, name) => page.getByRole('region', { name, exact: true });

/**
 * Opens the console and signs in as an operator of all tenants. The test fails if the page has a script error,
 * violates its Content Security Policy, or sends a request to anything but the gateway.
 */
async function openAsOperator(context, gateway) {
  const { page, faults, signIn, headers } = await openConsole(context, gateway);
  context.onTestFinished(() => expect(faults).toEqual([]));
  await signIn(await gateway.adminToken());

  // Everything is operated by keyboard, so these tests also cover keyboard access.
  const press = (role, name) => page.getByRole(role, { name, exact: true }).first().press('Enter');
  return {
    page,
    headers,
    press,
    waitForText: (region, text) => getRegion(page, region).getByText(text).first().waitFor(),
    expectNoInjectedElements: async () => expect(await page.locator('main img, main script').count()).toBe(0),
    async pressAndConfirm(name) {
      await press('button', name);
      await page.getByRole('dialog').waitFor();
      for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
      await page.getByRole('dialog').waitFor({ state: 'detached' });
    },
  };
}

describe('for a signed-in operator', () => {
  const gateway = useSharedGateway({ policy });

  // Whatever an agent controls contains HTML, which the console must show as text.
  beforeAll(async () => {
    const room = await gateway.room({ name: 'api', subject: MARKUP });
    await room.write(`docs/${MARKUP}`, `<script>${MARKUP}`);
    await room.call('channel_post', { text: MARKUP });
    await room.call('broken__any');
    await room.call('workspace_read', { path: '../etc/passwd' });
    await room.start(`echo '${MARKUP}'; sleep 600`);
  });

  /** Starts a script in a new room, and opens the console at that operation. */
  async function openOperation(context, script) {
    const room = await gateway.room();
    const operationId = await room.start(script);
    const ui = await openAsOperator(context, gateway);
    await getRegion(ui.page, 'Running now')
      .locator('tr', { hasText: room.name })
      .getByRole('link', { name: 'start', exact: true })
      .press('Enter');
    return { ...ui, room, operationId };
  }

  test('the page is served with a strict Content Security Policy', async (context) => {
    const { headers } = await openAsOperator(context, gateway);
    expect(headers['content-security-policy']).toContain("default-src 'none'");
  });

  test('the overview shows rooms, the warm pool, MCP servers, the call rate and running operations', async (context) => {
    const { waitForText, expectNoInjectedElements } = await openAsOperator(context, gateway);
    await waitForText('Rooms of acme', /MiB of 512 MiB/);
    await waitForText('Rooms of acme', /KiB of 1 GiB/);
    await waitForText('Warm pool', '1 of 1');
    await waitForText('MCP servers', 'offline');
    await waitForText('Calls per minute', /\d+ in the last hour/);
    await waitForText('Running now', MARKUP);
    await expectNoInjectedElements();
  });

  test('a room’s page shows HTML in its output, channel and files as text', async (context) => {
    const { page, press, waitForText, expectNoInjectedElements } = await openAsOperator(context, gateway);
    await getRegion(page, 'Running now')
      .locator('tr', { hasText: MARKUP })
      .getByRole('link', { name: 'start', exact: true })
      .press('Enter');
    await waitForText('Output', MARKUP);
    await waitForText('Channel', MARKUP);
    for (const name of ['Show the files', 'docs/', MARKUP]) await press('button', name);
    await waitForText('Files', `<script>${MARKUP}`);
    await expectNoInjectedElements();
  });

  test('new output appears without moving the keyboard focus', async (context) => {
    const { page, room, waitForText } = await openOperation(
      context,
      `${untilFile('go')}; echo later; sleep 600`,
    );
    await waitForText('Output', 'started');
    const cancel = page.getByRole('button', { name: 'Cancel' });
    await cancel.focus();
    await room.write('go');
    await getRegion(page, 'Output').locator('pre').getByText('later').first().waitFor();
    expect(await cancel.evaluate((button) => button === button.ownerDocument.activeElement)).toBe(true);
  });

  test('the output view holds 500,000 characters, and one more drops only the first', async (context) => {
    const firstLines = `started\n${MARKUP}\n`;
    const fillView = `yes ${'x'.repeat(99)} | head -c ${500_000 - firstLines.length - 1}; printf .`;
    const { page, room, waitForText } = await openOperation(
      context,
      `echo '${MARKUP}'; ${untilFile('fill')}; ${fillView}; ${untilFile('overfill')}; printf !; sleep 600`,
    );
    for (const text of ['started', MARKUP]) await waitForText('Output', text);
    const readOutputAfter = async (triggerFile, lastCharacter) => {
      const readOutput = () => getRegion(page, 'Output').locator('pre').textContent();
      await room.write(triggerFile);
      await expect.poll(async () => (await readOutput()).at(-1)).toBe(lastCharacter);
      return readOutput();
    };

    const full = await readOutputAfter('fill', '.');
    // The order of stdout and stderr is unspecified, so the first lines are sorted.
    const sortFirstLines = (text) => text.slice(0, firstLines.length).split('\n').sort();
    expect([full.length, sortFirstLines(full)]).toEqual([500_000, sortFirstLines(firstLines)]);
    const overfull = await readOutputAfter('overfill', '!');
    expect([overfull.length, overfull.slice(0, 200)]).toEqual([500_000, full.slice(1, 201)]);
  });

  test('a room’s page cancels an operation and closes the room, each after a confirmation', async (context) => {
    const { room, operationId, pressAndConfirm, waitForText } = await openOperation(context, 'sleep 600');
    await pressAndConfirm('Cancel');
    expect(await room.wait(operationId)).toMatchObject({ status: 'cancelled' });
    await pressAndConfirm('Close the room');
    await waitForText('Resource use', 'stopped');
  });

  test('the audit page filters records by text, ignoring case', async (context) => {
    const { page, press } = await openAsOperator(context, gateway);
    await press('link', 'Audit');
    await page.getByLabel('Text').fill('PASSWD');
    await page.keyboard.press('Enter');
    await expect
      .poll(() => getRegion(page, 'Records').locator('tbody tr').allTextContents())
      .toEqual([expect.stringContaining('path_not_allowed')]);
  });

  test('the roles page shows each role’s commands, and HTML in its description as text', async (context) => {
    const { press, waitForText, expectNoInjectedElements } = await openAsOperator(context, gateway);
    await press('link', 'Roles');
    await waitForText('engineer', 'sh -c {{script}}');
    await expectNoInjectedElements();
  });

  test('the access page revokes a subject, and lifts the revocation', async (context) => {
    const room = await gateway.room({ name: 'api', subject: MARKUP });
    const { page, press, pressAndConfirm, waitForText } = await openAsOperator(context, gateway);
    await press('link', 'Access');
    await page.getByLabel('Subject, token').fill(MARKUP);
    await page.keyboard.press('Enter');
    await waitForText('Revoked', MARKUP);
    await expect(room.sh('true')).rejects.toThrow();
    await pressAndConfirm('Lift');
    await waitForText('Revoked', 'Nothing is revoked.');
  });
});

describe('on a gateway without rooms', () => {
  const gateway = useSharedGateway({ policy: shellPolicy() });

  test('the page follows the browser’s color scheme', async (context) => {
    const { page, faults } = await openConsole(context, gateway, { colorScheme: 'dark' });
    const readBackground = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
    expect(await readBackground()).toBe('rgb(17, 20, 25)');
    await page.emulateMedia({ colorScheme: 'light' });
    expect(await readBackground()).toBe('rgb(245, 246, 248)');
    expect(faults).toEqual([]);
  });

  test('an agent’s token is refused, and a tenant’s operator then sees no rooms and no warm pool', async (context) => {
    const { page, faults, signIn } = await openConsole(context, gateway);
    await signIn(await gateway.token());
    await page.getByText('This is not an operator’s token.').waitFor();
    await signIn(await gateway.adminToken('acme'));
    await page.getByText('No room yet.').waitFor();
    expect(await getRegion(page, 'Warm pool').count()).toBe(0);
    expect(faults).toEqual([]);
  });
});

test('the page shows an alert when the gateway stops responding', async (context) => {
  const gateway = await startTestGateway({ policy: shellPolicy() });
  const { page } = await openAsOperator(context, gateway);
  await page.getByText('No room yet.').waitFor();
  await gateway.stop();
  await page.getByRole('alert').getByText('The gateway is not responding.').waitFor();
});
