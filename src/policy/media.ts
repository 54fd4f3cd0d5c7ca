/** What kind of content a file has. */
import { isUtf8 } from 'node:buffer';
import { lookup } from 'mime-types';

export const isText = (bytes: Buffer) => isUtf8(bytes) && !bytes.includes(0);

export function mimeTypeOf(path: string): string | undefined {
  const type = path.includes('.') && lookup(path);
  // The registry gives .ts to a video format.
  return type === 'video/mp2t' ? 'text/plain' : type || undefined;
}

/** For content whose name says nothing. */
export const plainTypeOf = (bytes: Buffer) => (isText(bytes) ? 'text/plain' : 'application/octet-stream');
