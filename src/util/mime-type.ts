/** Detects the type of a file's content. */
import { isUtf8 } from 'node:buffer';
import { lookup } from 'mime-types';

export const isUtf8Text = (bytes: Buffer) => isUtf8(bytes) && !bytes.includes(0);

export function lookupMimeType(path: string): string | undefined {
  const type = path.includes('.') && lookup(path);
  // The MIME database maps .ts to a video format, but here it is TypeScript.
  return type === 'video/mp2t' ? 'text/plain' : type || undefined;
}

/** Returns a generic MIME type, for content whose file name does not reveal its type. */
export const getFallbackMimeType = (bytes: Buffer) =>
  isUtf8Text(bytes) ? 'text/plain' : 'application/octet-stream';
