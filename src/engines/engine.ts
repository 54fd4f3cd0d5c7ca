import type { Duplex } from 'node:stream';
import { Refusal, WarroomError } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';

/** What is known of a container from its labels. Ids are Warroom's own, and hold nothing that a user typed. */
export interface ContainerFacts {
  id: string;
  workspace: string;
  /** The sandbox's name, and the profile that it had when the container was made. */
  sandbox: string;
  profile: string;
  cpus: number;
  memory: number;
  /** It was made for the warm pool, with a workspace of its own. */
  pooled: boolean;
}

export interface ListedContainer extends ContainerFacts {
  state: 'unstarted' | 'running' | 'ended';
}

export interface ListedSpace {
  id: string;
  /** The workspaces of the containers that mount it. */
  mountedWith: string[];
}

export type Fate =
  { cause: 'removed' | 'memory' } | { cause: 'exit'; exitCode: number } | { cause: 'eviction'; why: string };

/** A stream to roomd. */
export interface Attachment {
  stream: Duplex;
  /** The end of what the container has written outside the protocol, such as why roomd did not start. */
  complaints(): string;
}

export type OnProgress = (text: string) => void;

export interface StartControl {
  /** An engine whose starts can take long gives up when this aborts, and throws its reason. */
  signal: AbortSignal;
  onProgress: OnProgress;
}

/** Makes, lists and removes one gateway's containers and workspaces. Every method has a deadline. */
export interface Engine {
  /** Whether the streams to roomd pass through it, so that they stall when it does. */
  readonly carriesStreams: boolean;
  /** Every workspace is one folder of the user's, which is there already and is never removed. */
  readonly onOwnFolder?: boolean;
  ping(ms: number): Promise<void>;
  /** Gets the sandbox's image ready, and gives an id that changes when the image does. */
  prepare(sandbox: Sandbox, onProgress: OnProgress): Promise<string>;
  /** Makes the next `prepare` look again at what it took to be ready. */
  distrust(sandbox: Sandbox): void;
  /** Starts a container, and makes its workspace where that does not exist. */
  start(facts: ContainerFacts, sandbox: Sandbox, control: StartControl): Promise<Attachment>;
  attach(id: string): Promise<Attachment>;
  /** How a container ended, or nothing while it runs. */
  fate(id: string): Promise<Fate | undefined>;
  /** All, or those of one workspace. */
  listContainers(workspace?: string): Promise<ListedContainer[]>;
  removeContainer(id: string): Promise<void>;
  /** Does nothing where it exists. */
  createWorkspace(id: string, sandbox: Sandbox): Promise<void>;
  hasWorkspace(id: string): Promise<boolean>;
  listWorkspaces(): Promise<string[]>;
  removeWorkspace(id: string): Promise<void>;
  listSpaces(): Promise<ListedSpace[]>;
  /** Throws `SpaceInUse` while a container mounts it. */
  removeSpace(id: string): Promise<void>;
  /** Notices images that have changed, and removes what the engine made for itself and no longer needs. */
  tidy(): Promise<void>;
  /** Ends what it keeps open by itself. */
  close?(): void;
}

/** The engine answered, and said no. */
export class EngineSaidNo extends WarroomError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super('engine_error', message);
  }
}

export class SpaceInUse extends WarroomError {
  constructor() {
    super('space_in_use', 'A container mounts the space.');
  }
}

/** For `catch`: turns the engine's answers of these statuses into nothing. */
export function ignoring(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof EngineSaidNo && statuses.includes(error.status)) return undefined;
    throw error;
  };
}

export function engineUnavailable(cause?: unknown): Refusal {
  const message = 'The container engine does not answer. Try again shortly.';
  return new Refusal('engine_unavailable', message, { cause, retryAfterSeconds: 5 });
}
