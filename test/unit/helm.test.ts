import { createPrivateKey } from 'node:crypto';
import { Command } from 'commander';
import { beforeEach, expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { addServeOptions, validateServeOptions } from '../../src/cli/serve/serve-options.ts';
import { VERSION } from '../../src/package.ts';
import { ROOMD_PORT } from '../../src/wire/requests.ts';
import { skipUnlessMet } from '../support/fixtures.js';
import { createDirectoryWith } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { HELM_REQUIREMENT, runHelm, renderChart, renderChartUpgrade } from '../support/kubernetes/helm.js';
import { findPodSecurityViolations, validateKubernetesObject } from '../support/kubernetes/validation.js';

beforeEach((context) => skipUnlessMet(context, ...HELM_REQUIREMENT));

const POLICY = '  # indented\nversion: 1\ntools:\n  a: { description: "$(x) \'", run: "echo {{x}}" }\n';
const TOLERATIONS = [
  { key: 'rooms', operator: 'Exists', effect: 'NoSchedule' },
  { key: 'tier', operator: 'Gt', value: '1' },
];
const database = { existingSecret: 'database' };

const VALUES = {
  default: {},
  replicas: { replicas: 3, database, policy: { existingConfigMap: 'own' }, auth: { existingSecret: 'key' } },
  'an external OIDC issuer and no optional objects': {
    auth: { issuer: 'https://id.example.com', audience: 'warroom', tenantClaim: 'org.id' },
    persistence: { existingClaim: 'own' },
    rooms: { namespace: 'own', createNamespace: false, quota: null },
  },
  'a move to PostgreSQL': { replicas: 2, database: { ...database, moveFromSqlite: true } },
  'a return to SQLite': { database: { ...database, revertToSqlite: true } },
  everything: {
    image: { repository: 'registry.example.com/warroom', tag: '1.10', pullSecrets: ['pull'] },
    autoscaling: { enabled: true },
    database,
    policy: { text: POLICY },
    args: ['--audit-retention', '30d', '--body-limit', 2_000_000, '--drain', '5s'],
    env: [{ name: 'FOR_ROOMS', valueFrom: { secretKeyRef: { name: 'own', key: 'token' } } }],
    envFrom: [{ secretRef: { name: 'more' } }],
    volumes: [{ name: 'ca', configMap: { name: 'ca' } }],
    volumeMounts: [{ name: 'ca', mountPath: '/ca' }],
    rooms: {
      storageClass: 'fast',
      runtimeClass: 'gvisor',
      nodeSelector: { pool: 'rooms', 'kubernetes.io/arch': 'amd64' },
      tolerations: TOLERATIONS,
      pullSecrets: ['a', 'b'],
      requests: { cpu: 0.5 },
      maxPerReplica: 10_000_000,
      allowOpenNetwork: true,
      quota: { 'requests.storage': '1Ti' },
    },
    ingress: {
      enabled: true,
      host: 'warroom.example.com',
      tlsSecret: 'tls',
      className: 'own',
      annotations: { a: 'b' },
    },
    monitoring: {
      serviceMonitor: true,
      prometheusRule: true,
      dashboard: true,
      labels: { release: 'monitoring' },
    },
    podLabels: { team: 'tools' },
    podAnnotations: { a: 'true' },
    nodeSelector: { pool: 'system' },
    tolerations: TOLERATIONS.slice(0, 1),
    priorityClassName: 'high',
  },
};

/** Returns the options that `serve` parses from the Deployment's environment variables and arguments. */
function parseServeOptions(deployment) {
  const [{ env, args }] = deployment.spec.template.spec.containers;
  for (const { name, value } of env) vi.stubEnv(name, value);
  const command = addServeOptions(new Command().exitOverride());
  const knownVariables = command.options.map(({ envVar }) => envVar);
  const options = command.parse(args.slice(1), { from: 'user' }).opts();
  vi.unstubAllEnvs();
  expect(env.filter(({ name }) => name.startsWith('WARROOM_') && !knownVariables.includes(name))).toEqual([]);
  return validateServeOptions(options);
}

test.for(Object.keys(VALUES))(
  'with the values "%s", the chart passes lint and schema validation, and configures a valid gateway',
  async (name) => {
    runHelm(['lint', '--strict'], VALUES[name]);
    const { objects, find } = renderChart(
      VALUES[name],
      'a.release-whose-name-is-as-long-as-helm-will-allow-it',
    );
    for (const object of objects) await validateKubernetesObject(object);
    expect(
      objects.map(({ metadata }) => metadata.name).filter((each) => !/^[a-z\d-]{1,63}$/.test(each)),
    ).toEqual([]);
    const pods = [find('Pod'), ...objects.flatMap(({ spec }) => spec?.template ?? [])];
    expect(pods.flatMap(({ spec }) => findPodSecurityViolations(spec))).toEqual([]);
    expect(parseServeOptions(find('Deployment'))).toMatchObject({
      engine: 'kubernetes',
      roomsNamespace: find('Role').metadata.namespace,
    });
  },
);

test('the schema check fails on a wrong type, a wrong field and a privileged Pod', async () => {
  const deployment = renderChart().find('Deployment');
  const validateWith = (spec) =>
    validateKubernetesObject({ ...deployment, spec: { ...deployment.spec, ...spec } });
  await expect(validateWith({ replicas: 'two' })).rejects.toThrow('replicas');
  await expect(validateWith({ replica: 2 })).rejects.toThrow('no .spec.replica');
  expect(findPodSecurityViolations({ containers: [{}], volumes: [{ hostPath: {} }] })).toEqual([
    'root',
    'seccomp',
    'volumes',
    'privileges',
  ]);
});

test('by default, one gateway replica runs the matching image, and requires network isolation', () => {
  const { find } = renderChart();
  expect(find('Deployment').spec).toMatchObject({ replicas: 1, strategy: { type: 'Recreate' } });
  expect(parseServeOptions(find('Deployment'))).toMatchObject({
    runtimeImage: `warroom:${VERSION}`,
    allowOpenNetwork: false,
  });
});

test('by default, the chart generates keys, and keeps them, the data and the workspaces on uninstall', () => {
  const { objects, find } = renderChart();
  const key = createPrivateKey(Buffer.from(find('Secret').data['signing-key.pem'], 'base64'));
  expect(key.asymmetricKeyDetails.namedCurve).toBe('prime256v1');
  const kept = objects.filter(({ metadata }) => metadata.annotations?.['helm.sh/resource-policy'] === 'keep');
  expect(kept.map(({ kind }) => kind).sort()).toEqual([
    'Namespace',
    'NetworkPolicy',
    'PersistentVolumeClaim',
    'Secret',
    'Secret',
  ]);
  const vault = kept.find(({ metadata }) => metadata.name.endsWith('-vault')).data['vault-key'];
  expect(Buffer.from(atob(vault), 'base64')).toHaveLength(32);
});

test('the network policy allows rooms no egress, and ingress only from the gateway', () => {
  const { find } = renderChart();
  const { spec } = find('NetworkPolicy');
  const gateway = {
    namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': 'tools' } },
    podSelector: find('Deployment').spec.selector,
  };
  expect(spec).toEqual({
    podSelector: {},
    policyTypes: ['Ingress', 'Egress'],
    ingress: [{ from: [gateway], ports: [{ protocol: 'TCP', port: ROOMD_PORT }] }],
  });
});

test('the gateway has RBAC permissions only in the rooms’ namespace, and cannot read secrets', () => {
  const { objects, find } = renderChart();
  const { metadata } = find('NetworkPolicy');
  const grants = objects.filter(({ kind }) => kind.includes('Role'));
  expect(grants.map((each) => each.metadata.namespace)).toEqual([metadata.namespace, metadata.namespace]);
  expect(find('Role').rules.find(({ resources }) => resources.includes('secrets')).verbs).toEqual(['create']);
});

test('values reach the gateway unchanged', () => {
  const { find } = renderChart(VALUES.everything);
  expect(find('ConfigMap', 'warroom-policy').data['policy.yaml']).toBe(POLICY);
  expect(find('Deployment').spec.replicas).toBeUndefined();
  expect(
    ['HorizontalPodAutoscaler', 'PodDisruptionBudget', 'ResourceQuota'].filter((kind) => !find(kind)),
  ).toEqual([]);
  expect(find('PodDisruptionBudget').spec.unhealthyPodEvictionPolicy).toBe('AlwaysAllow');
  expect(find('Service', 'warroom-metrics').metadata.labels).toMatchObject(
    find('ServiceMonitor').spec.selector.matchLabels,
  );
  expect(parseServeOptions(find('Deployment'))).toMatchObject({
    policy: '/policy',
    publicUrl: 'https://warroom.example.com',
    baseImage: 'registry.example.com/warroom-base:1.10',
    storageClass: 'fast',
    runtimeClass: 'gvisor',
    nodeSelector: VALUES.everything.rooms.nodeSelector,
    tolerations: TOLERATIONS,
    pullSecrets: ['a', 'b'],
    cpuRequest: 0.5,
    maxContainers: 10_000_000,
    allowOpenNetwork: true,
    auditRetention: 30 * 86_400_000,
    bodyLimit: 2_000_000,
    drain: 5000,
  });
  const [{ rules }] = find('PrometheusRule').spec.groups;
  expect(new Set(rules.map(({ labels }) => labels.namespace))).toEqual(new Set(['tools']));
});

test('every file of a policy directory reaches the gateway unchanged', async () => {
  const files = {
    'policy.yaml': 'version: 1\ninclude: [warroom:git]\nresources: { logo: { file: a/logo.png } }\n',
    'a/logo.png': Buffer.from([0x89, 0, 255]),
    'tenants/a_b/policy.yaml': '  # yes\r\n',
    'tenants/a/rooms/b/policy.yaml': 'tools: { git_log: null }',
  };
  const { stdout } = await runWarroom(['helm-values', createDirectoryWith({ ...files, 'notes.txt': '' })]);
  const { find } = renderChart(parse(stdout));
  const { data, binaryData } = find('ConfigMap');
  const { items } = find('Deployment').spec.template.spec.volumes.find(
    ({ name }) => name === 'policy',
  ).configMap;
  await validateKubernetesObject(find('ConfigMap'));
  expect(
    Object.fromEntries(
      items.map(({ key, path }) => [path, data[key] ?? Buffer.from(binaryData[key], 'base64')]),
    ),
  ).toEqual(files);
});

test('a move to PostgreSQL stops the SQLite gateway, runs in a Job with its volume, and makes the replicas wait', () => {
  const values = { ...VALUES.everything, database: { ...database, moveFromSqlite: true } };
  const { find } = renderChart(values);
  const { strategy, selector, template } = find('Deployment').spec;
  const job = find('Job').spec.template;
  const [[mover], [waiter], [gateway]] = [
    job.spec.containers,
    template.spec.initContainers,
    template.spec.containers,
  ];
  expect(strategy.rollingUpdate).toEqual({ maxSurge: 0, maxUnavailable: '100%' });
  expect([mover.args.slice(0, 2), waiter.args.slice(0, 2)]).toEqual([
    ['store', 'move'],
    ['store', 'wait'],
  ]);
  for (const { env, envFrom, volumeMounts } of [mover, waiter]) {
    expect({ env, envFrom }).toEqual({ env: gateway.env.slice(-2), envFrom: gateway.envFrom });
    expect(volumeMounts).toContainEqual(values.volumeMounts[0]);
  }
  const listVolumeClaims = ({ spec }) =>
    spec.volumes.flatMap((each) => each.persistentVolumeClaim?.claimName ?? []);
  expect([listVolumeClaims(job), listVolumeClaims(template)]).toEqual([
    listVolumeClaims(renderChart().find('Deployment').spec.template),
    [],
  ]);
  expect(find('PersistentVolumeClaim')).toEqual(renderChart().find('PersistentVolumeClaim'));
  expect(job.metadata.labels).toMatchObject(values.podLabels);
  expect(job.metadata.labels).not.toMatchObject(selector.matchLabels);
  const renderJobName = (more) => renderChart({ ...values, ...more }).find('Job').metadata.name;
  expect(renderJobName({})).toBe(find('Job').metadata.name);
  expect(renderJobName({ image: { tag: 'next' } })).not.toBe(find('Job').metadata.name);
});

test('a return to SQLite runs "store revert" before the gateway starts', () => {
  const reverting = renderChart(VALUES['a return to SQLite']).find('Deployment');
  expect(reverting.spec.template.spec.initContainers).toMatchObject([
    {
      args: ['store', 'revert', '--wait', '5m'],
      env: [{ name: 'WARROOM_DATABASE' }],
      volumeMounts: expect.arrayContaining([{ name: 'data', mountPath: '/data' }]),
    },
  ]);
  expect({ ...reverting.spec.template.spec, initContainers: undefined }).toEqual(
    renderChart().find('Deployment').spec.template.spec,
  );
  const withoutDatabase = renderChart({ database: { revertToSqlite: true } }).find('Deployment');
  expect(withoutDatabase.spec.template.spec.initContainers[0].args).toEqual(['store', 'revert', '--force']);
});

test('the gateway may start with an empty store only if startEmpty is set', () => {
  const reverting = renderChart(VALUES['a return to SQLite']).find('Deployment');
  expect(parseServeOptions(reverting).startEmpty).toBeUndefined();
  expect(
    parseServeOptions(renderChart({ database: { startEmpty: true } }).find('Deployment')).startEmpty,
  ).toBe(true);
});

const STORES = {
  SQLite: {},
  PostgreSQL: { database },
  'a URL in env': { env: [{ name: 'WARROOM_DATABASE', value: 'postgres://host/name' }] },
};
const upgrade = (context, from, values) =>
  renderChartUpgrade(context, renderChart(STORES[from]).find('Deployment'), values);

test.for([
  ['SQLite', { replicas: 2, database }, /in SQLite.*database.moveFromSqlite=true/],
  ['PostgreSQL', {}, /in PostgreSQL.*set database.existingSecret again/],
])('an upgrade from %s to %j fails with an explanation', async ([from, values, message], context) => {
  await expect(upgrade(context, from, values)).rejects.toThrow(message);
});

test('a move fails before it stops any replica if the release has no SQLite volume', async (context) => {
  const installed = renderChart(STORES.PostgreSQL).find('Deployment');
  await expect(
    renderChartUpgrade(context, installed, VALUES['a move to PostgreSQL'], { hasClaim: false }),
  ).rejects.toThrow('the claim warroom-data does not exist');
});

test.for([
  ['SQLite', {}],
  ['SQLite', { database: { ...database, moveFromSqlite: true } }],
  ['SQLite', { database: { ...database, startEmpty: true } }],
  ['PostgreSQL', { replicas: 2, database }],
  ['PostgreSQL', { database: { revertToSqlite: true } }],
  ['PostgreSQL', STORES['a URL in env']],
  ['a URL in env', { database }],
])('an upgrade from %s to %j is allowed', async ([from, values], context) => {
  expect(await upgrade(context, from, values)).toContain('kind: Deployment');
});

test.for([
  [{ database: { moveFromSqlite: true } }, 'needs database.existingSecret'],
  [{ replicas: 2, database: { ...database, revertToSqlite: true } }, 'needs replicas=1'],
  [{ database: { ...database, moveFromSqlite: true, startEmpty: true } }, 'only one of database'],
  [{ replicas: 2 }, 'Several replicas need PostgreSQL'],
  [{ autoscaling: { enabled: true } }, 'Several replicas need PostgreSQL'],
  [{ rooms: { namespace: 'tools' } }, 'must not be the gateway'],
  [{ policy: { text: 'x', existingConfigMap: 'y' } }, 'only one of'],
  [{ auth: { issuer: 'https://id.example.com' } }, 'auth.audience'],
  [{ ingress: { enabled: true } }, 'ingress.host'],
  [{ replicaCount: 2 }, 'replicaCount'],
  [{ rooms: { allowOpenNetwork: 'no' } }, 'allowOpenNetwork'],
])('%j is an error at template time', ([values, message]) => {
  expect(() => renderChart(values)).toThrow(message);
});
