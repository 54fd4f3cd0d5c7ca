import type {
  V1ContainerStateTerminated,
  V1ContainerStatus,
  V1ObjectMeta,
  V1Pod,
} from '@kubernetes/client-node';
import type { ContainerMetadata, ExitReason } from '../engine.ts';
import { labelsToMetadata } from '../labels.ts';

/** Why a Pod has not started yet. */
export interface PendingReason {
  kind: 'unschedulable' | 'image' | 'container';
  message: string;
  /** Whether the problem may resolve itself: the kubelet retries, a volume is provisioned, or a node is added. */
  isTemporary: boolean;
}

/** The parts of a Pod that the engine needs. */
export interface PodView {
  metadata: ContainerMetadata;
  node: string | undefined;
  address: string | undefined;
  deleting: boolean;
  /** The Pod's SELinux level. */
  level: string | undefined;
  /** The names of the volume claims of the spaces that the Pod mounts. */
  spaces: string[];
  exitReason: ExitReason | undefined;
  pendingReason: PendingReason | undefined;
  /** The end of what a container wrote before it failed. */
  stderrTail: string;
}

const PULL_FAILURES =
  /^(ErrImagePull|ImagePullBackOff|InvalidImageName|ErrImageNeverPull|ImageInspectError|RegistryUnavailable|SignatureValidationFailed)$/;
const CONTAINER_FAILURES = /^(CreateContainer(Config)?Error|RunContainerError|Pre(Create|Start)HookError)$/;

/** A burst of Pods can hit the kubelet's rate limit on pulls, and a new Secret may not have reached the kubelet yet. */
const TEMPORARY_FAILURES = /QPS exceeded|secret|context deadline/;

export function toPodView(pod: V1Pod): PodView {
  const { metadata, spec, status } = pod;
  const containers = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])];
  return {
    metadata: labelsToMetadata(metadata?.annotations ?? {}),
    node: spec?.nodeName,
    address: status?.podIP,
    deleting: Boolean(metadata?.deletionTimestamp),
    level: spec?.securityContext?.seLinuxOptions?.level,
    spaces: (spec?.volumes ?? []).flatMap(({ name, persistentVolumeClaim }) =>
      name === 'workspace' ? [] : (persistentVolumeClaim?.claimName ?? []),
    ),
    exitReason: findExitReason(pod),
    pendingReason: findPendingReason(pod, containers),
    stderrTail: containers
      .map(({ state }) => state?.terminated?.message ?? '')
      .join('')
      .trim()
      .slice(-1024),
  };
}

function findExitReason({ metadata, status = {} }: V1Pod): ExitReason | undefined {
  const failedInit = status.initContainerStatuses?.find(({ state }) => state?.terminated?.exitCode);
  const terminated = (failedInit ?? status.containerStatuses?.[0])?.state?.terminated;
  const disruption = status.conditions?.find(
    (condition) => condition.type === 'DisruptionTarget' && condition.status === 'True',
  );
  // The kubelet sets a reason on the Pod itself when it evicts the Pod or refuses to admit it.
  if (status.phase === 'Failed' && status.reason) return toEviction(status.message ?? status.reason);
  if (disruption && (terminated ?? metadata?.deletionTimestamp))
    return toEviction(disruption.message ?? disruption.reason);
  if (terminated?.reason === 'OOMKilled' && !wasDeletedBeforeExit(metadata, terminated))
    return { cause: 'memory' };
  // The kubelet reports a fictitious exit code of 137 for a container that it cannot find.
  if (metadata?.deletionTimestamp || terminated?.reason === 'ContainerStatusUnknown')
    return { cause: 'removed' };
  if (terminated) return { cause: 'exit', exitCode: terminated.exitCode };
  return status.phase === 'Failed' ? { cause: 'removed' } : undefined;
}

/**
 * Returns whether the Pod's deletion was requested before its container stopped. If so, `OOMKilled` is unreliable: when
 * the kernel kills single processes, containerd reports it for any container that ever lost one, however it stopped.
 */
function wasDeletedBeforeExit(
  { deletionTimestamp, deletionGracePeriodSeconds = 0 }: V1ObjectMeta = {},
  { finishedAt }: V1ContainerStateTerminated,
): boolean {
  if (!deletionTimestamp || !finishedAt) return false;
  // Timestamps are `Date` objects in a list response, but strings in a watch event.
  const deletionRequestedAt = new Date(deletionTimestamp).getTime() - 1000 * deletionGracePeriodSeconds;
  return deletionRequestedAt < new Date(finishedAt).getTime();
}

function toEviction(reason = 'no reason was given'): ExitReason {
  return { cause: 'eviction', reason: reason.trim().replace(/\.$/, '') };
}

function findPendingReason({ status }: V1Pod, containers: V1ContainerStatus[]): PendingReason | undefined {
  const unscheduled = status?.conditions?.find(
    (condition) => condition.type === 'PodScheduled' && condition.status === 'False',
  );
  if (unscheduled)
    return {
      kind: 'unschedulable',
      message: unscheduled.message ?? unscheduled.reason ?? '',
      isTemporary: true,
    };
  for (const { state, image } of containers) {
    const { reason = '', message = reason } = state?.waiting ?? {};
    const isTemporary = reason === 'ImagePullBackOff' || TEMPORARY_FAILURES.test(message);
    if (PULL_FAILURES.test(reason)) return { kind: 'image', message: `${image}: ${message}`, isTemporary };
    if (CONTAINER_FAILURES.test(reason)) return { kind: 'container', message, isTemporary };
  }
  return undefined;
}
