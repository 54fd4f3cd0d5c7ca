import { RequestError } from '../../wire/requests.ts';

export function errorCode(error: unknown): unknown {
  return typeof error === 'object' && error !== null && 'code' in error ? error.code : undefined;
}

const EXPLANATIONS: Record<string, [RequestError['code'], string]> = {
  ENOENT: ['not_found', 'does not exist'],
  ENOTDIR: ['invalid_arguments', 'uses a file as if it were a directory'],
  EEXIST: ['invalid_arguments', 'uses a file as if it were a directory'],
  EISDIR: ['invalid_arguments', 'is a folder'],
  ENAMETOOLONG: ['invalid_arguments', 'is too long'],
  ENXIO: ['invalid_arguments', 'is not a regular file'],
  ELOOP: ['path_not_allowed', 'leads through too many symlinks'],
  EACCES: ['permission_denied', 'cannot be used: its permissions, or those of its directory, forbid it'],
  EPERM: ['permission_denied', 'cannot be used: it belongs to another user'],
  EROFS: ['read_only', 'cannot be changed: it is read-only here'],
  // Renaming or deleting fails with these two codes if a part of the workspace is a separate mount.
  EBUSY: ['read_only', 'cannot be changed: it is protected'],
  EXDEV: ['read_only', 'cannot be changed: it is protected'],
  EFBIG: ['quota_exceeded', "would be larger than the room's disk quota"],
  EDQUOT: ['quota_exceeded', "does not fit in the room's disk quota"],
  ENOSPC: ['quota_exceeded', 'does not fit: the disk is full'],
};

/** Converts a known system error to a `RequestError` that says what is wrong with `path`. Returns others unchanged. */
export function toRequestError(error: unknown, path: string | undefined): unknown {
  const explanation = error instanceof RequestError ? undefined : EXPLANATIONS[String(errorCode(error))];
  if (!explanation) return error;
  return new RequestError(
    explanation[0],
    `${path === undefined ? 'A path' : JSON.stringify(path)} ${explanation[1]}.`,
  );
}
