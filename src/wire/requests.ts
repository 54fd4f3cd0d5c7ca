/**
 * The requests that the gateway sends to roomd, and the constants that both share.
 * roomd trusts the gateway, so requests are plain types with no schemas to validate them.
 */

export const WORKSPACE_DIR = '/workspace';
export const HOME_DIR = '/home/warroom';
export const SPACES_DIR = '/spaces';
export const SKILLS_DIR = `${HOME_DIR}/skills`;
export const ROOM_UID = 1000;

/** The environment variable that holds `RoomdSettings` as JSON. */
export const SETTINGS_VARIABLE = 'WARROOM_ROOMD';

/** The environment variable that holds a Pod's own pre-shared TLS key, in hex. */
export const ROOM_KEY_VARIABLE = 'WARROOM_ROOM_KEY';
/** The port on which roomd listens in a Pod. It is above the kernel's ephemeral port range. */
export const ROOMD_PORT = 61_787;

/** The loopback port of the egress proxy, in a room that has network access. */
export const PROXY_PORT = 61_788;

/** The configuration that the engine passes to roomd when it creates a container. */
export interface RoomdSettings {
  /** Whether roomd listens on `PROXY_PORT` and points commands at it. */
  proxy?: boolean;
  /** The image's environment variables. They apply to commands, but not to roomd itself. */
  env: Record<string, string>;
  /** The container's memory limit in bytes. */
  memory: number;
  /** The workspace's quota in bytes, or `null` if the workspace is mounted read-only. */
  disk: number | null;
  /** The directories of the mounted spaces, which count towards `disk`. */
  spaces?: string[];
  /** Whether the workspace is a bind mount of the user's directory, whose disk usage is not measured. */
  unmetered?: boolean;
  /** The process limit. Set only if the engine cannot enforce it, so that roomd must. */
  pids?: number;
  /** The address to listen on. Set only if the gateway connects over the network instead of through standard input. */
  listen?: { host?: string; port: number };
}

export const STREAM_NAMES = ['stdout', 'stderr'] as const;
export type StreamName = (typeof STREAM_NAMES)[number];
/** A byte position in each output stream. */
export type StreamOffsets = Record<StreamName, number>;

/** A path argument that roomd checks just before it runs a step. The path must resolve to inside the workspace. */
export interface PathCheck {
  parameter: string;
  path: string;
  mustExist: boolean;
}

/** One program to run. A command consists of one or more steps. */
export interface StepRequest {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  paths: PathCheck[];
}

/** The longest supported path, in characters. A directory with a longer path is listed, but its entries are not. */
export const MAX_PATH_LENGTH = 4096;
export const MAX_OUTPUT_FILE_BYTES = 8 * 1024 * 1024;

/** One change to a text file: a search-and-replace, or new lines of which the first becomes line `insertAtLine`. */
export type TextEdit =
  { oldText: string; newText: string; replaceAll?: boolean } | { insertAtLine: number; newText: string };

/** What a list or a search does with the paths that git ignores: put them after all others, or leave them out. */
export const IGNORED_MODES = ['last', 'skip'] as const;
export type IgnoredMode = (typeof IGNORED_MODES)[number];
/** How many of the paths that were left out a reply names. */
export const MAX_SKIPPED_EXAMPLES = 5;

/** The payload of each kind of request. "Content" means the byte items that follow on the request's channel. */
export interface RoomdRequests {
  /**
   * Reports roomd's state. `release` lists operations that roomd must forget, and first stop if they are still
   * running.
   */
  status: { release: string[] };
  /**
   * Runs a command. Its standard input follows as content, and then each of `files`. After that, the gateway sends
   * `StreamOffsets` items to acknowledge how much output it has stored. roomd sends `{ started: true }` when it
   * begins to stream, then output chunks, and finally the exit as the reply.
   */
  run: StepRequest & {
    id: string;
    stdinBytes: number | null;
    timeoutMs: number;
    /** The same as in `status`. It is sent along to save a request. */
    release: string[];
    /** The next steps after the first. Each one runs only if the previous one succeeded. */
    further?: StepRequest[];
    /** Temporary files that roomd creates before the first step and deletes after the last. */
    files?: { path: string; bytes: number }[];
    /** A file that provides the standard output. What the command itself prints there goes to standard error. */
    outputPath?: string;
    /** Whether to read `outputPath` even if the command fails. Linters, for example, write a report and exit with 1. */
    outputOnFailure?: boolean;
    /** The secrets in the command's environment. roomd redacts them in the output of this and every later command. */
    secrets?: string[];
  };
  /** Replies with the index of the first option for which at least one condition holds. */
  choose: { options: { file: string; contains?: string }[][] };
  /** Installs a skill's files under `SKILLS_DIR`, replacing any earlier copy. The files follow as content. */
  skill: { name: string; files: { path: string; bytes: number; executable: boolean }[] };
  /** Waits for a connection to the proxy port, sends one item to announce it, and then relays its bytes. */
  tunnel: Record<never, never>;
  /** Runs a program whose standard input and output are connected to the channel. */
  serve: StepRequest & { secrets: string[] };
  /** Resumes streaming the output of an operation that roomd already has, starting at `from`. */
  follow: { id: string; from: StreamOffsets };
  kill: { id: string };
  /** Sends a `FileRange` item, then that content. Line numbers start at 1, and the line range is inclusive. */
  read: { path: string; offset?: number; startLine?: number; endLine?: number; maxBytes?: number };
  /** Writes a file, whose bytes follow as content. With `isText`, they are UTF-8, and an append converts them. */
  write: { path: string; append?: boolean; isText?: boolean; executable?: boolean; expectedBytes?: number };
  /** Edits a text file. The edits follow as content: a JSON array of `TextEdit`. */
  edit: { path: string };
  list: {
    path: string;
    depth: number;
    skip: number;
    limit: number;
    filesOnly?: boolean;
    ignored?: IgnoredMode;
  };
  /** Searches file contents. `pattern` is a regular expression, and `glob` has ripgrep's syntax. */
  search: {
    path: string;
    pattern: string;
    ignoreCase: boolean;
    glob?: string;
    limit: number;
    ignored?: IgnoredMode;
  };
  delete: { path: string; recursive: boolean };
  /** Sends a `TreeEntry` item for each entry of a directory tree. A file's entry is followed by its content. */
  pack: { path: string };
  /** Writes a directory tree. Its items follow, in the format that `pack` sends. */
  unpack: { path: string };
  usage: Record<never, never>;
  /** Tests whether the room can open a TCP connection. It sends no data. */
  dial: { host: string; port: number; timeoutMs: number };
}

export type RequestKind = keyof RoomdRequests;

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

/**
 * A request to roomd failed. roomd reports every error of its own this way, and the gateway throws it for a request
 * that it cannot send.
 */
export class RequestError extends Error {
  static readonly CODES = ERROR_CODES;

  constructor(
    readonly code: (typeof ERROR_CODES)[number],
    message: string,
  ) {
    super(message);
  }
}
