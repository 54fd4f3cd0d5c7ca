import { createPrivateKey } from 'node:crypto';
import { Command } from 'commander';
import { beforeEach, expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { addServeOptions, checkServeOptions } from '../../src/cli/serve-options.ts';
import { VERSION } from '../../src/package.ts';
import { ROOMD_PORT } from '../../src/wire/requests.ts';
import { needs } from '../support/fixtures.js';
import { folderWith } from '../support/folders.js';
import { warroom } from '../support/gateway.js';
import { HELM, helm, render } from '../support/helm.js';
import { restrictedViolations, validateObject } from '../support/kubernetes-schemas.js';

beforeEach((context) => needs(context, ...HELM));

const POLICY = '  # indented\nversion: 1\ntools:\n  a: { description: "$(x) \'", run: "echo {{x}}" }\n';
const TOLERATIONS = [
  { key: 'rooms', operator: 'Exists', effect: 'NoSchedule' },
  { key: 'tier', operator: 'Gt', value: '1' },
];
const database = { existingSecret: 'database' };

const VALUES = {
  default: {},
  replicas: { replicas: 3, database, policy: { existingConfigMap: 'own' }, auth: { existingSecret: 'key' } },
  'an outside issuer, and nothing optional': {
    auth: { issuer: 'https://id.example.com', audience: 'warroom', tenantClaim: 'org.id' },
    persistence: { existingClaim: 'own' },
    rooms: { namespace: 'own', createNamespace: false, quota: null },
  },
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

/** What `serve` makes of the Deployment's variables and arguments. */
function optionsOf(deployment) {
  const [{ env, args }] = deployment.spec.template.spec.containers;
  for (const { name, value } of env) vi.stubEnv(name, value);
  const command = addServeOptions(new Command().exitOverride());
  const known = command.options.map(({ envVar }) => envVar);
  const options = command.parse(args.slice(1), { from: 'user' }).opts();
  vi.unstubAllEnvs();
  expect(env.filter(({ name }) => name.startsWith('WARROOM_') && !known.includes(name))).toEqual([]);
  return checkServeOptions(options);
}

test.for(Object.keys(VALUES))(
  'with %s, the chart lints, fits the schemas, and starts a gateway',
  async (name) => {
    helm(['lint', '--strict'], VALUES[name]);
    const { objects, find } = render(VALUES[name], 'a.release-whose-name-is-as-long-as-helm-will-allow-it');
    for (const object of objects) await validateObject(object);
    expect(
      objects.map(({ metadata }) => metadata.name).filter((each) => !/^[a-z\d-]{1,63}$/.test(each)),
    ).toEqual([]);
    expect([find('Deployment').spec.template.spec, find('Pod').spec].flatMap(restrictedViolations)).toEqual(
      [],
    );
    expect(optionsOf(find('Deployment'))).toMatchObject({
      engine: 'kubernetes',
      roomsNamespace: find('Role').metadata.namespace,
    });
  },
);

test('the schema check fails on a wrong type, a wrong field and a privileged Pod', async () => {
  const deployment = render().find('Deployment');
  const changed = (spec) => validateObject({ ...deployment, spec: { ...deployment.spec, ...spec } });
  await expect(changed({ replicas: 'two' })).rejects.toThrow('replicas');
  await expect(changed({ replica: 2 })).rejects.toThrow('no .spec.replica');
  expect(restrictedViolations({ containers: [{}], volumes: [{ hostPath: {} }] })).toEqual([
    'root',
    'seccomp',
    'volumes',
    'privileges',
  ]);
});

test('by default there is one replica on a volume, and the key, the data and the workspaces outlive the release', () => {
  const { objects, find } = render();
  expect(find('Deployment').spec).toMatchObject({ replicas: 1, strategy: { type: 'Recreate' } });
  expect(optionsOf(find('Deployment'))).toMatchObject({
    runtimeImage: `warroom:${VERSION}`,
    allowOpenNetwork: false,
  });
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

test('rooms get nothing out and only the gateway in, and the gateway has rights only where they run', () => {
  const { objects, find } = render();
  const { spec, metadata } = find('NetworkPolicy');
  const gateway = {
    namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': 'tools' } },
    podSelector: find('Deployment').spec.selector,
  };
  expect(spec).toEqual({
    podSelector: {},
    policyTypes: ['Ingress', 'Egress'],
    ingress: [{ from: [gateway], ports: [{ protocol: 'TCP', port: ROOMD_PORT }] }],
  });
  const grants = objects.filter(({ kind }) => kind.includes('Role'));
  expect(grants.map((each) => each.metadata.namespace)).toEqual([metadata.namespace, metadata.namespace]);
  expect(find('Role').rules.find(({ resources }) => resources.includes('secrets')).verbs).toEqual(['create']);
});

test('values reach the gateway unchanged', () => {
  const { find } = render(VALUES.everything);
  expect(find('ConfigMap', 'warroom-policy').data['policy.yaml']).toBe(POLICY);
  expect(find('Deployment').spec.replicas).toBeUndefined();
  expect(
    ['HorizontalPodAutoscaler', 'PodDisruptionBudget', 'ResourceQuota'].filter((kind) => !find(kind)),
  ).toEqual([]);
  expect(find('PodDisruptionBudget').spec.unhealthyPodEvictionPolicy).toBe('AlwaysAllow');
  expect(find('Service', 'warroom-metrics').metadata.labels).toMatchObject(
    find('ServiceMonitor').spec.selector.matchLabels,
  );
  expect(optionsOf(find('Deployment'))).toMatchObject({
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

test('a policy folder reaches the gateway file for file', async () => {
  const files = {
    'policy.yaml': 'version: 1\ninclude: [warroom:git]\nresources: { logo: { file: a/logo.png } }\n',
    'a/logo.png': Buffer.from([0x89, 0, 255]),
    'tenants/a_b/policy.yaml': '  # yes\r\n',
    'tenants/a/rooms/b/policy.yaml': 'tools: { git_log: null }',
  };
  const { stdout } = await warroom(['helm-values', folderWith({ ...files, 'notes.txt': '' })]);
  const { find } = render(parse(stdout));
  const { data, binaryData } = find('ConfigMap');
  const { items } = find('Deployment').spec.template.spec.volumes.find(
    ({ name }) => name === 'policy',
  ).configMap;
  await validateObject(find('ConfigMap'));
  expect(
    Object.fromEntries(
      items.map(({ key, path }) => [path, data[key] ?? Buffer.from(binaryData[key], 'base64')]),
    ),
  ).toEqual(files);
});

test.for([
  [{ replicas: 2 }, 'Several replicas need PostgreSQL'],
  [{ autoscaling: { enabled: true } }, 'Several replicas need PostgreSQL'],
  [{ rooms: { namespace: 'tools' } }, 'must not be the gateway'],
  [{ policy: { text: 'x', existingConfigMap: 'y' } }, 'only one of'],
  [{ auth: { issuer: 'https://id.example.com' } }, 'auth.audience'],
  [{ ingress: { enabled: true } }, 'ingress.host'],
  [{ replicaCount: 2 }, 'replicaCount'],
  [{ rooms: { allowOpenNetwork: 'no' } }, 'allowOpenNetwork'],
])('%j is an error at template time', ([values, message]) => {
  expect(() => render(values)).toThrow(message);
});
