import type { V1PersistentVolumeClaim, V1Pod, V1Secret, V1SecurityContext } from '@kubernetes/client-node';
import type { Sandbox } from '../../policy/policy.ts';
import { MIB } from '../../util/quantities.ts';
import {
  HOME_DIR,
  ROOM_KEY_VARIABLE,
  ROOM_UID,
  ROOMD_PORT,
  type RoomdSettings,
  SETTINGS_VARIABLE,
  SPACES_DIR,
  WORKSPACE_DIR,
} from '../../wire/requests.ts';
import type { ContainerMetadata } from '../engine.ts';
import { ID_LABEL, INSTANCE_LABEL, metadataToLabels, WORKSPACE_LABEL } from '../labels.ts';
import { buildDiskSettings, ROOMD_COMMAND, RUNTIME_DIRECTORY } from '../roomd-runtime.ts';
import type { KubernetesSettings } from './settings.ts';

/** The directory in Warroom's image that the init container copies to `RUNTIME_DIRECTORY`. */
const RUNTIME_SOURCE_DIRECTORY = '/opt/warroom/runtime';
/** A room sees only this subdirectory of a volume, because the top level belongs to root and may hold `lost+found`. */
const FILES_SUBPATH = 'files';

const RESTRICTED_SECURITY_CONTEXT: V1SecurityContext = {
  allowPrivilegeEscalation: false,
  readOnlyRootFilesystem: true,
  capabilities: { drop: ['ALL'] },
};

/** Returns the name of a container's Pod and Secret, or of a workspace's volume claim. */
export const buildObjectName = (instance: string, id: string) => `warroom-${instance}-${id}`;

export const buildSpaceClaimName = (instance: string, id: string) => buildObjectName(instance, `space-${id}`);

/** A space's volume claim has the instance id under this label, instead of under `INSTANCE_LABEL`. */
export const SPACE_LABEL = 'warroom.space';

const toMillicores = (cpus: number) => `${Math.max(1, Math.round(cpus * 1000))}m`;

export function buildWorkspaceVolumeClaim(
  instance: string,
  workspace: string,
  disk: number,
  settings: KubernetesSettings,
): V1PersistentVolumeClaim {
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolumeClaim',
    metadata: {
      name: buildObjectName(instance, workspace),
      labels: { [INSTANCE_LABEL]: instance, [WORKSPACE_LABEL]: workspace },
    },
    spec: {
      accessModes: ['ReadWriteOnce'],
      storageClassName: settings.storageClass,
      resources: { requests: { storage: String(disk) } },
    },
  };
}

/**
 * Builds a space's volume claim. It lacks the labels of a workspace, so it is removed only when an operator deletes it.
 * Rooms on different nodes can share it only if `spaceStorageClass` is set.
 */
export function buildSpaceVolumeClaim(
  instance: string,
  id: string,
  disk: number,
  { spaceStorageClass, storageClass }: KubernetesSettings,
): V1PersistentVolumeClaim {
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolumeClaim',
    metadata: { name: buildSpaceClaimName(instance, id), labels: { [SPACE_LABEL]: instance } },
    spec: {
      accessModes: [spaceStorageClass ? 'ReadWriteMany' : 'ReadWriteOnce'],
      storageClassName: spaceStorageClass ?? storageClass,
      resources: { requests: { storage: String(disk) } },
    },
  };
}

/** Builds the Secret that keeps roomd's key out of the Pod's spec. Kubernetes deletes it together with the Pod. */
export function buildKeySecret(
  { metadata: { name = '', uid = '', labels } = {} }: V1Pod,
  key: Buffer,
): V1Secret {
  return {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name, labels, ownerReferences: [{ apiVersion: 'v1', kind: 'Pod', name, uid }] },
    immutable: true,
    stringData: { key: key.toString('hex') },
  };
}

/** What a Pod's manifest depends on, besides its metadata, its sandbox and the engine's settings. */
export interface PodContext {
  instance: string;
  /** The uid of the workspace's volume claim, which owns the Pod. */
  volumeClaimUid: string;
  /**
   * The container ids of the workspace's Pods that are being deleted. The affinity rule ignores them, so that a Pod
   * that is stuck on a lost node does not tie the new Pod to that node.
   */
  terminatingPodIds: string[];
  selinuxLevel: string;
}

/**
 * Builds a room's Pod. All of its isolation and limits are set here, and it meets the `restricted` Pod Security
 * Standard.
 */
export function buildPod(
  { instance, volumeClaimUid, terminatingPodIds, selinuxLevel }: PodContext,
  metadata: ContainerMetadata,
  sandbox: Sandbox,
  settings: KubernetesSettings,
): V1Pod {
  const name = buildObjectName(instance, metadata.id);
  const readOnly = sandbox.workspace === 'read-only';
  const { memory, pids, disk, cpus, spaces = [] } = sandbox;
  const directories = ['/volume', ...spaces.map(({ kind }) => `${SPACES_DIR}/${kind}`)].map(
    (volume) => `${volume}/${FILES_SUBPATH}`,
  );
  const roomdSettings: RoomdSettings = {
    env: {},
    memory,
    ...buildDiskSettings(sandbox),
    pids,
    proxy: sandbox.network && true,
    listen: { port: ROOMD_PORT },
  };
  const requests = {
    cpu: toMillicores(Math.min(settings.cpuRequest, cpus)),
    memory: String(Math.min(settings.memoryRequest, memory)),
    // This is for the Pod's copy of Node.
    'ephemeral-storage': '160Mi',
  };
  const volumeClaimName = buildObjectName(instance, metadata.workspace);
  const excludeTerminating =
    terminatingPodIds.length > 0
      ? [{ key: ID_LABEL, operator: 'NotIn', values: terminatingPodIds }]
      : undefined;
  const tmpfsMounts = { tmp: '/tmp', home: HOME_DIR, shm: '/dev/shm' };
  const workspaceLabels = { [INSTANCE_LABEL]: instance, [WORKSPACE_LABEL]: metadata.workspace };
  const containerDefaults = {
    imagePullPolicy: 'IfNotPresent',
    terminationMessagePolicy: 'FallbackToLogsOnError',
    securityContext: RESTRICTED_SECURITY_CONTEXT,
  };

  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      name,
      // The full metadata is in annotations, because not every sandbox name is a valid label value.
      labels: {
        ...workspaceLabels,
        [ID_LABEL]: metadata.id,
        'warroom.sandbox': metadata.sandbox.slice(0, 63).replace(/^[\W_]+|[\W_]+$/g, ''),
      },
      annotations: { ...settings.podAnnotations, ...metadataToLabels(instance, metadata) },
      // The Pod needs an owner, because the network policy agent of Amazon's VPC CNI plugin skips Pods without one.
      ownerReferences: [
        { apiVersion: 'v1', kind: 'PersistentVolumeClaim', name: volumeClaimName, uid: volumeClaimUid },
      ],
    },
    spec: {
      restartPolicy: 'Never',
      // roomd ignores SIGTERM, so a longer period is pointless. With 0, the Pod would be gone before it had stopped.
      terminationGracePeriodSeconds: 1,
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      // This makes roomd PID 1, which no process in the container can stop or kill.
      shareProcessNamespace: false,
      hostname: 'room',
      // This makes DNS lookups fail immediately. A lookup that the NetworkPolicy drops would hang instead.
      dnsPolicy: 'None',
      dnsConfig: { nameservers: ['127.0.0.1'] },
      runtimeClassName: sandbox.runtime ?? settings.runtimeClass,
      nodeSelector: settings.nodeSelector,
      tolerations: settings.tolerations,
      imagePullSecrets: settings.pullSecrets.map((secret) => ({ name: secret })),
      // A workspace's Pods must share a node, because its volume attaches to one node at a time. The first Pod can
      // still be scheduled anywhere, because it matches its own affinity rule.
      affinity: {
        podAffinity: {
          requiredDuringSchedulingIgnoredDuringExecution: [
            {
              labelSelector: { matchLabels: workspaceLabels, matchExpressions: excludeTerminating },
              topologyKey: 'kubernetes.io/hostname',
            },
          ],
        },
      },
      securityContext: {
        runAsNonRoot: true,
        runAsUser: ROOM_UID,
        runAsGroup: ROOM_UID,
        fsGroup: ROOM_UID,
        fsGroupChangePolicy: 'OnRootMismatch',
        seccompProfile: { type: 'RuntimeDefault' },
        seLinuxOptions: { level: selinuxLevel },
      },
      initContainers: [
        {
          ...containerDefaults,
          name: 'runtime',
          image: settings.runtimeImage,
          command: [
            'sh',
            '-c',
            `cp -L ${RUNTIME_SOURCE_DIRECTORY}/* ${RUNTIME_DIRECTORY}/ && mkdir -p ${directories.join(' ')}`,
          ],
          // The copied files count against the memory limit until they are flushed to disk.
          resources: {
            requests,
            limits: { cpu: toMillicores(Math.max(cpus, 1)), memory: String(Math.max(memory, 256 * MIB)) },
          },
          volumeMounts: [
            { name: 'runtime', mountPath: RUNTIME_DIRECTORY },
            { name: 'workspace', mountPath: '/volume' },
            ...spaces.map(({ kind }) => ({ name: kind, mountPath: `${SPACES_DIR}/${kind}` })),
          ],
        },
      ],
      containers: [
        {
          ...containerDefaults,
          name: 'room',
          image: sandbox.image ?? settings.baseImage,
          command: [
            `${RUNTIME_DIRECTORY}/busybox`,
            'sh',
            `${RUNTIME_DIRECTORY}/start.sh`,
            String(disk),
            ...ROOMD_COMMAND,
          ],
          workingDir: '/',
          env: [
            { name: SETTINGS_VARIABLE, value: JSON.stringify(roomdSettings) },
            { name: ROOM_KEY_VARIABLE, valueFrom: { secretKeyRef: { name, key: 'key' } } },
          ],
          ports: [{ name: 'roomd', containerPort: ROOMD_PORT }],
          resources: { requests, limits: { cpu: toMillicores(cpus), memory: String(memory) } },
          volumeMounts: [
            { name: 'runtime', mountPath: RUNTIME_DIRECTORY, readOnly: true },
            // git and Python look up the user's name.
            ...['passwd', 'group'].map((file) => ({
              name: 'runtime',
              subPath: file,
              mountPath: `/etc/${file}`,
              readOnly: true,
            })),
            { name: 'workspace', subPath: FILES_SUBPATH, mountPath: WORKSPACE_DIR, readOnly },
            ...spaces.map(({ kind }) => ({
              name: kind,
              subPath: FILES_SUBPATH,
              mountPath: `${SPACES_DIR}/${kind}`,
            })),
            ...Object.entries(tmpfsMounts).map(([volume, mountPath]) => ({ name: volume, mountPath })),
          ],
        },
      ],
      volumes: [
        { name: 'runtime', emptyDir: {} },
        { name: 'workspace', persistentVolumeClaim: { claimName: volumeClaimName } },
        ...spaces.map(({ kind, id }) => ({
          name: kind,
          persistentVolumeClaim: { claimName: buildSpaceClaimName(instance, id) },
        })),
        ...Object.keys(tmpfsMounts).map((volume) => ({
          name: volume,
          emptyDir: { medium: 'Memory', sizeLimit: String(sandbox.tmp) },
        })),
      ],
    },
  };
}
