/** What the gateway asks of roomd. roomd trusts the gateway, so these are types and not schemas. */

export const WORKSPACE = '/workspace';
export const HOME = '/home/warroom';
export const SPACES = '/spaces';
export const SKILLS = `${HOME}/skills`;
export const ROOM_UID = 1000;

/** The variable that carries `RoomdSettings`, as JSON. */
export const SETTINGS_VARIABLE = 'WARROOM_ROOMD';

/** The variable that carries a Pod's own key, in hex. */
export const KEY_VARIABLE = 'WARROOM_ROOM_KEY';
/** Where roomd listens in a Pod. It lies above the ports that the kernel hands out. */
export const ROOMD_PORT = 61_787;

/** Where a room that has a network finds its proxy, on loopback. */
export const PROXY_PORT = 61_788;

export interface RoomdSettings {
  proxy?: boolean;
  /** The image's own variables: commands get them, and roomd does not. */
  env: Record<string, string>;
  memory: number;
  /** The workspace's quota, or null where the workspace is mounted read-only. */
  disk: number | null;
  /** The folders of its spaces, which count towards `disk`. */
  spaces?: string[];
  /** The workspace is a user's own folder, which is not measured. */
  unmetered?: boolean;
  /** Set where the engine has no such limit, and roomd is to keep it. */
  pids?: number;
  /** Set where the gateway connects over the network, and not through standard input. */
  listen?: { host?: string; port: number };
}

export const STREAMS = ['stdout', 'stderr'] as const;
export type StreamName = (typeof STREAMS)[number];
export type Offsets = Record<StreamName, number>;

export interface PathCheck {
  parameter: string;
  path: string;
  mustExist: boolean;
}

export interface StepRequest {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  paths: PathCheck[];
}

/** In characters. A folder with a longer path is listed, and not entered. */
export const MAX_PATH = 4096;
export const MAX_OUTPUT_FILE = 8 * 1024 * 1024;

export interface Edit {
  oldText: string;
  newText: string;
  replaceAll?: boolean;
}

export interface Requests {
  /** `release` names finished operations whose results are stored, so that roomd may forget them. */
  status: { release: string[] };
  /** Standard input follows as content, and then each file. After that the gateway sends `Offsets`: how much output is stored. */
  run: StepRequest & {
    id: string;
    stdinBytes: number | null;
    timeoutMs: number;
    release: string[];
    /** Each runs if the one before it has succeeded. */
    further?: StepRequest[];
    files?: { path: string; bytes: number }[];
    /** This file is the standard output, and what the command prints there counts as standard error. */
    outputPath?: string;
    /** A linter's report comes with an exit code other than 0. */
    outputOnFailure?: boolean;
    /** The values among its variables that are masked in all of the container's output from now on. */
    secrets?: string[];
  };
  /** Answers with the first option of whose conditions one is met. */
  choose: { options: { file: string; contains?: string }[][] };
  /** Puts a skill's files under `SKILLS`, in the place of what was there. They follow as content. */
  skill: { name: string; files: { path: string; bytes: number; executable: boolean }[] };
  /** Answers with an item once a connection has come to the proxy's port, and then carries its bytes. */
  tunnel: Record<never, never>;
  /** Runs a program, with the bytes of the channel as its standard input and output. */
  serve: StepRequest & { secrets: string[] };
  follow: { id: string; from: Offsets };
  kill: { id: string };
  /** Answers with a `FileRange`, then its content. Lines count from 1, and both ends are included. */
  read: { path: string; offset?: number; startLine?: number; endLine?: number; maxBytes?: number };
  /** The content follows. */
  write: { path: string; append?: boolean; executable?: boolean; expectedBytes?: number };
  /** The edits follow as content: a JSON list of `Edit`. */
  edit: { path: string };
  list: { path: string; depth: number; skip: number; limit: number; filesOnly?: boolean };
  /** `pattern` and `files` are sources of regular expressions. */
  search: { path: string; pattern: string; ignoreCase: boolean; files?: string; limit: number };
  delete: { path: string; recursive: boolean };
  /** Answers with a `TreeEntry` for each entry, each file's followed by its content. */
  pack: { path: string };
  /** The same items follow. */
  unpack: { path: string };
  usage: Record<never, never>;
  /** Tries to open a connection from the room, and sends nothing on it. */
  dial: { host: string; port: number; timeoutMs: number };
}

export type RequestKind = keyof Requests;

const ERROR_CODES = [
  'invalid_arguments',
  'path_not_allowed',
  'not_found',
  'read_only',
  'permission_denied',
  'edit_conflict',
  'command_not_found',
  'quota_exceeded',
  'internal_error',
] as const;

/** roomd declined a request, and changed nothing. */
export class RequestError extends Error {
  static readonly CODES = ERROR_CODES;

  constructor(
    readonly code: (typeof ERROR_CODES)[number],
    message: string,
  ) {
    super(message);
  }
}
