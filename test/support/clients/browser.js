import { existsSync } from 'node:fs';
import { chromium } from 'playwright-core';
import { PATH } from '../../../scripts/setup/shell.js';

const executablePath =
  process.env.WARROOM_TEST_CHROMIUM ??
  PATH.split(':')
    .map((directory) => `${directory}/chromium`)
    .find(existsSync);
export const CHROMIUM_REQUIREMENT = [
  Boolean(executablePath),
  'Chromium, on the PATH or named by WARROOM_TEST_CHROMIUM',
];

/**
 * Opens the gateway's console in Chromium. The returned `faults` array collects script errors, Content Security
 * Policy violations, and requests to anything other than the gateway.
 */
export async function openConsole(context, gateway, options) {
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  ];
  const browser = await chromium.launch({ executablePath, args });
  context.onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1200, height: 900 }, ...options });
  page.setDefaultTimeout(90_000);
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on(
    'console',
    (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()),
  );
  page.on('request', (request) => request.url().startsWith(gateway.url) || faults.push(request.url()));
  const response = await page.goto(`${gateway.url}/console`);
  const signIn = async (token) => {
    await page.getByLabel('Admin token').waitFor();
    await page.keyboard.insertText(token);
    await page.keyboard.press('Enter');
  };
  return { page, faults, signIn, headers: response.headers() };
}
