import type {
  V1ContainerStateTerminated,
  V1ContainerStatus,
  V1ObjectMeta,
  V1Pod,
} from '@kubernetes/client-node';
import type { ContainerFacts, Fate } from '../engine.ts';
import { factsOf } from '../labels.ts';

/** Why a Pod has not started yet. */
export interface Hindrance {
  kind: 'unschedulable' | 'image' | 'container';
  message: string;
  /** Whether the problem may resolve itself: the kubelet retries, a volume is provisioned, or a node is added. */
  passing: boolean;
}

/** The parts of a Pod that the engine needs. */
export interface PodView {
  facts: ContainerFacts;
  node: string | undefined;
  address: string | undefined;
  deleting: boolean;
  /** The Pod's SELinux level. */
  level: string | undefined;
  /** The names of the volume claims of the spaces that the Pod mounts. */
  spaces: string[];
  fate: Fate | undefined;
  hindrance: Hindrance | undefined;
  /** The end of what a container wrote before it failed. */
  lastWords: string;
}

const PULL_FAILURES =
  /^(ErrImagePull|ImagePullBackOff|InvalidImageName|ErrImageNeverPull|ImageInspectError|RegistryUnavailable|SignatureValidationFailed)$/;
const CONTAINER_FAILURES = /^(CreateContainer(Config)?Error|RunContainerError|Pre(Create|Start)HookError)$/;

/** A burst of Pods can hit the kubelet's rate limit on pulls, and a new Secret may not have reached the kubelet yet. */
const PASSING = /QPS exceeded|secret|context deadline/;

export function viewOf(pod: V1Pod): PodView {
  const { metadata, spec, status } = pod;
  const containers = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])];
  return {
    facts: factsOf(metadata?.annotations ?? {}),
    node: spec?.nodeName,
    address: status?.podIP,
    deleting: Boolean(metadata?.deletionTimestamp),
    level: spec?.securityContext?.seLinuxOptions?.level,
    spaces: (spec?.volumes ?? []).flatMap(({ name, persistentVolumeClaim }) =>
      name === 'workspace' ? [] : (persistentVolumeClaim?.claimName ?? []),
    ),
    fate: fateOf(pod),
    hindrance: hindranceOf(pod, containers),
    lastWords: containers
      .map(({ state }) => state?.terminated?.message ?? '')
      .join('')
      .trim()
      .slice(-1024),
  };
}

function fateOf({ metadata, status = {} }: V1Pod): Fate | undefined {
  const failedInit = status.initContainerStatuses?.find(({ state }) => state?.terminated?.exitCode);
  const ended = (failedInit ?? status.containerStatuses?.[0])?.state?.terminated;
  const disruption = status.conditions?.find(
    (each) => each.type === 'DisruptionTarget' && each.status === 'True',
  );
  // The kubelet sets a reason on the Pod itself when it evicts the Pod or refuses to admit it.
  if (status.phase === 'Failed' && status.reason) return eviction(status.message ?? status.reason);
  if (disruption && (ended ?? metadata?.deletionTimestamp))
    return eviction(disruption.message ?? disruption.reason);
  if (ended?.reason === 'OOMKilled' && !deletedBefore(metadata, ended)) return { cause: 'memory' };
  // The kubelet reports a fictitious exit code of 137 for a container that it cannot find.
  if (metadata?.deletionTimestamp || ended?.reason === 'ContainerStatusUnknown') return { cause: 'removed' };
  if (ended) return { cause: 'exit', exitCode: ended.exitCode };
  return status.phase === 'Failed' ? { cause: 'removed' } : undefined;
}

/**
 * Returns whether the Pod's deletion was requested before its container stopped. If so, `OOMKilled` is unreliable: when
 * the kernel kills single processes, containerd reports it for any container that ever lost one, however it stopped.
 */
function deletedBefore(
  { deletionTimestamp, deletionGracePeriodSeconds = 0 }: V1ObjectMeta = {},
  { finishedAt }: V1ContainerStateTerminated,
): boolean {
  if (!deletionTimestamp || !finishedAt) return false;
  // Timestamps are `Date` objects in a list response, but strings in a watch event.
  const askedAt = new Date(deletionTimestamp).getTime() - 1000 * deletionGracePeriodSeconds;
  return askedAt < new Date(finishedAt).getTime();
}

function eviction(why = 'no reason was given'): Fate {
  return { cause: 'eviction', why: why.trim().replace(/\.$/, '') };
}

function hindranceOf({ status }: V1Pod, containers: V1ContainerStatus[]): Hindrance | undefined {
  const unscheduled = status?.conditions?.find(
    (each) => each.type === 'PodScheduled' && each.status === 'False',
  );
  if (unscheduled)
    return { kind: 'unschedulable', message: unscheduled.message ?? unscheduled.reason ?? '', passing: true };
  for (const { state, image } of containers) {
    const { reason = '', message = reason } = state?.waiting ?? {};
    const passing = reason === 'ImagePullBackOff' || PASSING.test(message);
    if (PULL_FAILURES.test(reason)) return { kind: 'image', message: `${image}: ${message}`, passing };
    if (CONTAINER_FAILURES.test(reason)) return { kind: 'container', message, passing };
  }
  return undefined;
}
