import {
  PrometheusRule,
  ServiceMonitor,
} from '@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1';
import { ObjectSerializer } from '@kubernetes/client-node/dist/gen/models/ObjectSerializer.js';

const CUSTOM_RESOURCES = { PrometheusRule, ServiceMonitor };

function listFieldPaths(value, path = '') {
  if (typeof value !== 'object' || value === null) return value === undefined ? [] : [path];
  return [path, ...Object.entries(value).flatMap(([key, child]) => listFieldPaths(child, `${path}.${key}`))];
}

/** Throws if the object does not match the OpenAPI schema of its kind, or has an unknown field. */
export async function validateKubernetesObject(object) {
  const { apiVersion, kind } = object;
  const Model =
    CUSTOM_RESOURCES[kind] ??
    (await import(/* @vite-ignore */ `kubernetes-models/${apiVersion}/${kind}`))[kind];
  new Model(object).validate();
  if (CUSTOM_RESOURCES[kind]) return;
  // The schemas allow unknown fields, so find those by a round trip through the client's models, which drop them.
  const type = apiVersion.split('/').at(-1).toUpperCase() + kind;
  const knownPaths = new Set(
    listFieldPaths(ObjectSerializer.serialize(ObjectSerializer.deserialize(object, type), type)),
  );
  const unknownPaths = listFieldPaths(object).filter((path) => !knownPaths.has(path));
  if (unknownPaths.length > 0) throw new Error(`${kind} has no ${unknownPaths[0]}`);
}

/** Lists a Pod spec's violations of the "restricted" Pod Security Standard, including any use of host resources. */
export function findPodSecurityViolations(spec) {
  const { runAsNonRoot, runAsUser, seccompProfile } = spec.securityContext ?? {};
  const volumeKinds = ['configMap', 'emptyDir', 'persistentVolumeClaim', 'secret'];
  const containers = [...(spec.initContainers ?? []), ...spec.containers];
  const isConfined = ({ securityContext: { allowPrivilegeEscalation, privileged, capabilities } = {} }) =>
    allowPrivilegeEscalation === false &&
    !privileged &&
    capabilities?.drop.includes('ALL') &&
    !capabilities.add;
  return Object.entries({
    root: !runAsNonRoot || runAsUser === 0,
    seccomp: seccompProfile?.type !== 'RuntimeDefault',
    host: spec.hostNetwork || spec.hostPID || spec.hostIPC || JSON.stringify(containers).includes('hostPort'),
    volumes: !(spec.volumes ?? []).every((volume) => volumeKinds.some((kind) => kind in volume)),
    privileges: !containers.every(isConfined),
  }).flatMap(([name, violated]) => (violated ? name : []));
}
