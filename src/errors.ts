/** An expected error. It has a stable `code`, and a message that is written for a user or a model to read. */
export class WarroomError extends Error {
  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = new.target.name;
  }
}

export type RefusalCode =
  | 'invalid_arguments'
  | 'path_not_allowed'
  | 'not_found'
  | 'read_only'
  | 'permission_denied'
  | 'edit_conflict'
  | 'command_not_found'
  | 'quota_exceeded'
  | 'rate_limited'
  | 'image_unavailable'
  | 'room_start_failed'
  | 'room_starting'
  | 'engine_unavailable'
  | 'store_unavailable'
  | 'replica_unavailable'
  | 'secret_unavailable'
  | 'server_unavailable'
  | 'clone_failed'
  | 'workspace_lost'
  | 'internal_error';

/** An error for a call that was not carried out. The message tells the caller what to change. */
export class Refusal extends WarroomError {
  declare readonly code: RefusalCode;
  readonly retryAfterSeconds: number | undefined;

  constructor(code: RefusalCode, message: string, options?: ErrorOptions & { retryAfterSeconds?: number }) {
    super(code, message, options);
    this.retryAfterSeconds = options?.retryAfterSeconds;
  }
}

export function getErrorMessage(error: unknown): string {
  // Connecting to a host name with several addresses fails with one error per address, and has no message of its own.
  if (error instanceof AggregateError && !error.message) return getErrorMessage(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

export function getErrorStack(error: unknown): string {
  return (error instanceof Error && error.stack) || getErrorMessage(error);
}

export function toError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

/** Returns an error's `code` property, such as ENOENT, or `undefined` if it has none. */
export function getErrorCode(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}
