import { createHash } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { findRegistryCredentials } from '../../src/engines/docker/client/registry-credentials.ts';
import { findDockerEndpoint } from '../../src/engines/docker/client/endpoint.ts';
import { createTempDirectory } from '../support/fixtures.js';

test('DOCKER_HOST overrides the current Docker context, and a context supplies its own TLS certificates', async () => {
  const DOCKER_CONFIG = createTempDirectory();
  const id = createHash('sha256').update('remote').digest('hex');
  for (const directory of [`meta/${id}`, `tls/${id}/docker`])
    mkdirSync(join(DOCKER_CONFIG, 'contexts', directory), { recursive: true });
  writeFileSync(join(DOCKER_CONFIG, 'config.json'), '{"currentContext":"remote"}');
  writeFileSync(
    join(DOCKER_CONFIG, `contexts/meta/${id}/meta.json`),
    '{"Endpoints":{"docker":{"Host":"tcp://engine.invalid"}}}',
  );
  writeFileSync(join(DOCKER_CONFIG, `contexts/tls/${id}/docker/ca.pem`), 'authority');

  const findOptions = async (env) => (await findDockerEndpoint({ DOCKER_CONFIG, ...env })).options;
  expect(await findOptions()).toMatchObject({
    protocol: 'https',
    host: 'engine.invalid',
    port: 2376,
    ca: Buffer.from('authority'),
  });
  expect(await findOptions({ DOCKER_HOST: 'unix:///a.sock' })).toMatchObject({
    socketPath: '/a.sock',
    host: undefined,
  });
  await expect(findOptions({ DOCKER_CONTEXT: 'none' })).rejects.toThrow('no Docker context "none"');
  await expect(findOptions({ DOCKER_HOST: 'ftp://x' })).rejects.toThrow('not a valid Docker address');
});

test('a credential helper is used only for the registry that it is configured for', async () => {
  const directory = createTempDirectory();
  writeFileSync(join(directory, 'config.json'), '{"credHelpers":{"registry.invalid":"test"}}');
  writeFileSync(
    join(directory, 'docker-credential-test'),
    '#!/bin/sh\nprintf \'{"Username":"%s","Secret":"s"}\' "$(cat)"',
    { mode: 0o755 },
  );
  const env = { DOCKER_CONFIG: directory, PATH: `${directory}:${process.env.PATH}` };
  expect(await findRegistryCredentials('registry.invalid/a:1', env)).toMatchObject({
    username: 'registry.invalid',
    password: 's',
  });
  expect(await findRegistryCredentials('other.invalid/a:1', env)).toBeUndefined();
});
