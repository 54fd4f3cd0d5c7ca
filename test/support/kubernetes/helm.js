import { execFile, spawnSync } from 'node:child_process';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { parseAllDocuments } from 'yaml';
import { findHelm } from '../../../scripts/setup/helm.js';
import { ROOT } from '../../../scripts/setup/shell.js';
import { startMockApiServer } from './mock-api-server.js';

export const HELM_REQUIREMENT = [findHelm() !== undefined, 'Helm'];

/** Runs `helm lint` or `helm template` on the chart, and returns its stdout. Neither contacts a cluster. */
export function runHelm(args, values = {}) {
  const { status, stdout, stderr } = spawnSync(
    findHelm(),
    [...args, `${ROOT}helm`, '--namespace=tools', '--values=-'],
    {
      input: JSON.stringify(values),
      encoding: 'utf8',
      env: { ...process.env, KUBECONFIG: '/dev/null' },
    },
  );
  if (status !== 0) throw new Error(stderr + stdout);
  return stdout;
}

/** Renders the chart into objects. `find` looks one up by kind, and by name if there are several of that kind. */
export function renderChart(values, release = 'warroom') {
  const objects = parseAllDocuments(runHelm(['template', release], values)).flatMap((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS() ?? [];
  });
  const find = (kind, name) =>
    objects.find((object) => object.kind === kind && object.metadata.name === (name ?? object.metadata.name));
  return { objects, find };
}

/** Renders the chart as `helm upgrade` does, against a mock API server on which `deployment` is installed. */
export async function renderChartUpgrade(context, deployment, values, { hasClaim = true } = {}) {
  const kinds = {
    v1: ['Namespace', 'PersistentVolumeClaim', 'ResourceQuota', 'Secret', 'Service', 'ServiceAccount'],
    'apps/v1': ['Deployment'],
    'batch/v1': ['Job'],
    'networking.k8s.io/v1': ['NetworkPolicy'],
    'policy/v1': ['PodDisruptionBudget'],
    'rbac.authorization.k8s.io/v1': ['Role', 'RoleBinding'],
  };
  const responses = {
    '/version': { major: '1', minor: '30', gitVersion: 'v1.30.0' },
    '/api': { versions: ['v1'] },
    '/apis': { groups: [] },
    '/apis/apps/v1/namespaces/tools/deployments/warroom': deployment,
    '/api/v1/namespaces/tools/persistentvolumeclaims/warroom-data': hasClaim && {
      apiVersion: 'v1',
      kind: 'PersistentVolumeClaim',
    },
  };
  for (const [groupVersion, names] of Object.entries(kinds)) {
    const [name, version] = groupVersion.split('/');
    const resources = names.map((kind) => ({ kind, name: `${kind.toLowerCase()}s`, namespaced: true }));
    responses[`${version ? '/apis' : '/api'}/${groupVersion}`] = { groupVersion, resources };
    if (version) responses['/apis'].groups.push({ name, versions: [{ groupVersion, version }] });
  }
  const KUBECONFIG = await startMockApiServer(context, ({ path, send }) =>
    responses[path] ? send(200, responses[path]) : send(404, {}),
  );
  const args = [
    'template',
    'warroom',
    `${ROOT}helm`,
    '--namespace=tools',
    '--values=-',
    '--dry-run=server',
    '--is-upgrade',
    '--disable-openapi-validation',
  ];
  const running = promisify(execFile)(findHelm(), args, {
    env: { ...process.env, KUBECONFIG, KUBECACHEDIR: dirname(KUBECONFIG) },
  });
  running.child.stdin.end(JSON.stringify(values));
  return (await running).stdout;
}
