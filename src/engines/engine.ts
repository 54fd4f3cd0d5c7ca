import type { Duplex } from 'node:stream';
import { Refusal, WarroomError } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';

/**
 * What an engine stores with each container (see labels.ts), so that a later gateway can adopt it. Warroom generates
 * the ids, so they never contain user input.
 */
export interface ContainerMetadata {
  id: string;
  /** The id of the workspace that the container mounts. */
  workspace: string;
  /** The sandbox's name. */
  sandbox: string;
  /** The sandbox's fingerprint at the time when the container was created. */
  fingerprint: string;
  cpus: number;
  /** The memory limit in bytes. */
  memory: number;
  /** Whether the container was created for the warm pool, with a new workspace. */
  pooled: boolean;
}

/** A container that exists in the engine, with its current state. */
export interface ListedContainer extends ContainerMetadata {
  state: 'unstarted' | 'running' | 'ended';
}

/** A space (a volume that several rooms share) that exists in the engine. */
export interface ListedSpace {
  id: string;
  /** The workspace ids of the containers that mount the space. */
  mountingWorkspaces: string[];
}

/** Why a container stopped: it was removed, it ran out of memory, roomd exited, or the cluster evicted it. */
export type ExitReason =
  | { cause: 'removed' | 'memory' }
  | { cause: 'exit'; exitCode: number }
  | { cause: 'eviction'; reason: string };

/** An open connection to the roomd in a container. */
export interface RoomdStream {
  /** Carries the wire protocol in both directions. The caller destroys it when it is done. */
  stream: Duplex;
  /** Returns the end of what the container has written outside the protocol, such as why roomd did not start. */
  stderrTail(): string;
}

/** Receives a line of progress for whoever is waiting, such as "Pulling python:3.12". */
export type ProgressCallback = (text: string) => void;

/** Lets the caller follow and cancel a container's start. */
export interface StartOptions {
  /** If the engine's starts can be slow, it gives up when this signal aborts, and throws the signal's reason. */
  signal: AbortSignal;
  onProgress: ProgressCallback;
}

/**
 * A container backend, such as Docker or Kubernetes. To add one, implement this interface, open it in
 * src/app/open-engine.ts, and add it to test/support/engines/engines.js so that the contract tests run against it.
 *
 * - An engine sees only the containers, workspaces and spaces of one instance, that is, of the gateways on one store.
 * - Containers and volumes outlive the gateway, so a new `Engine` object must find those of an earlier one.
 * - Every method has a deadline. It throws `engineUnavailable()` if the backend does not answer, and an
 *   `EngineApiError` if the backend answers with an error. A `Refusal` is shown to the agent as it is.
 */
export interface Engine {
  /** Whether the streams to roomd pass through the backend, and therefore stall when it does. */
  readonly proxiesStreams: boolean;
  /** Whether every workspace is a bind mount of one existing directory of the user's, which is never removed. */
  readonly usesBindMount?: boolean;

  /** Checks that the backend works. Throws if it does not answer within `timeoutMs`. */
  ping(timeoutMs: number): Promise<void>;

  /**
   * Gets the sandbox's image ready, for example by pulling it. Returns an id for the image: the warm pool replaces its
   * containers when that id changes. Throws an `image_unavailable` refusal if the image cannot be used.
   * It is called before every start, so it should cache its result.
   */
  prepareImage(sandbox: Sandbox, onProgress: ProgressCallback): Promise<string>;

  /** Drops what `prepareImage` cached for the sandbox, so that it checks again. It is called after a failed start. */
  invalidateImageCache(sandbox: Sandbox): void;

  /**
   * Creates a container with the sandbox's limits and with roomd as PID 1, starts it, and connects to roomd. Stores
   * `metadata` with the container, and creates the workspace and the sandbox's spaces if they do not exist.
   * If this throws, the caller cleans up with `removeContainer`.
   */
  start(metadata: ContainerMetadata, sandbox: Sandbox, options: StartOptions): Promise<RoomdStream>;

  /** Opens a new stream to the roomd of a running container, which an earlier gateway may have started. */
  attach(id: string): Promise<RoomdStream>;

  /** Returns why a container stopped, or `undefined` while it runs. An unknown container counts as `removed`. */
  getExitReason(id: string): Promise<ExitReason | undefined>;

  /** Lists the instance's containers, including stopped ones. With a `workspace` id, lists only those that mount it. */
  listContainers(workspace?: string): Promise<ListedContainer[]>;

  /** Kills and removes a container, but keeps its workspace. Does nothing if the container does not exist. */
  removeContainer(id: string): Promise<void>;

  /** Creates an empty workspace that is sized for the sandbox's `disk`. Does nothing if the workspace exists. */
  createWorkspace(id: string, sandbox: Sandbox): Promise<void>;

  /** Returns whether a workspace exists, even if another replica has only just created it. */
  hasWorkspace(id: string): Promise<boolean>;

  /** Returns the ids of the instance's workspaces, without its spaces. */
  listWorkspaces(): Promise<string[]>;

  /** Deletes a workspace and its files. Does nothing if it does not exist. The caller removes its containers first. */
  removeWorkspace(id: string): Promise<void>;

  /** Lists the instance's spaces, each with the workspaces of the containers that mount it. */
  listSpaces(): Promise<ListedSpace[]>;

  /**
   * Deletes a space and its files. Does nothing if it does not exist. Throws a `SpaceInUseError` while a container
   * mounts it.
   */
  removeSpace(id: string): Promise<void>;

  /**
   * Does periodic maintenance: drops the cached results for images that have changed, and removes whatever the engine
   * created for its own use and no longer needs. It never removes a room's container, a workspace or a space.
   */
  prune(): Promise<void>;

  /** Releases what the engine keeps open in the background, such as watches. Containers keep running. */
  close?(): void;
}

/** The backend answered a request with an error. `status` is the HTTP status. */
export class EngineApiError extends WarroomError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super('engine_error', message);
  }
}

/** A space cannot be removed, because a container mounts it. */
export class SpaceInUseError extends WarroomError {
  constructor() {
    super('space_in_use', 'A container mounts the space.');
  }
}

/** Returns a `catch` handler that turns an `EngineApiError` with one of these statuses into `undefined`. */
export function ignoreStatus(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof EngineApiError && statuses.includes(error.status)) return undefined;
    throw error;
  };
}

/** Returns the refusal for a backend that does not answer. It tells the agent to retry. */
export function engineUnavailable(cause?: unknown): Refusal {
  const message = 'The container engine does not answer. Try again shortly.';
  return new Refusal('engine_unavailable', message, { cause, retryAfterSeconds: 5 });
}
