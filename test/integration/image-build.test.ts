import { randomUUID } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { startPackageRegistry } from '../support/servers/package-registry.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { TOOLS_IMAGE_REQUIREMENT, TOOLS_IMAGE } from '../support/engines/tools-image.js';

test('image build installs a sandbox’s packages into an image with a content-based tag, and reports a missing package', async (context) => {
  skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT);
  const registry = await startPackageRegistry();
  const env = {
    NPM_CONFIG_REGISTRY: registry.url,
    PIP_INDEX_URL: `${registry.url}/simple`,
    no_proxy: '127.0.0.2',
  };
  // The repository is on the test's own registry host, so that the engine never contacts a public registry.
  const repository = `${registry.host}/${randomUUID()}`;
  const sandbox = (packages) => ({ image: TOOLS_IMAGE, warm: 0, packages: { repository, ...packages } });
  const policy = shellPolicy({
    sandbox: sandbox({ npm: ['greet@1'], pip: ['greet>=1'] }),
    sandboxes: { bad: sandbox({ npm: ['absent'] }) },
  });
  const gateway = await startTestGateway({ policy });
  const room = await gateway.room();
  expect(await room.sh('true')).toMatchObject({
    code: 'image_unavailable',
    message: expect.stringContaining('warroom image build'),
  });

  const build = (name) =>
    runWarroom(['image', 'build', name, '--policy', `${gateway.directory}/policy.json`], { env });
  const built = await build('default');
  expect(built).toMatchObject({ code: 0, stdout: expect.stringMatching(/:[\da-f]{16}\n$/) });
  onTestFinished(() => gateway.docker.getImage(built.stdout.trim()).remove({ force: true }));
  expect(await room.out('node $(npm root -g)/greet; python3 -m greet')).toBe('from npm\nfrom pip\n');
  expect(await build('default')).toEqual({ ...built, stderr: '' });
  expect(await build('bad')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/absent[^]*Cannot build the image of the sandbox "bad"/),
  });
});
