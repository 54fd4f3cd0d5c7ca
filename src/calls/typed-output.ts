/** Converts a command's output to the type that its tool declares: JSON, an image, audio, a file or content blocks. */
import { messageOf } from '../errors.ts';
import { isText, plainTypeOf } from '../policy/media.ts';
import { isDeeperThan } from '../policy/nesting.ts';
import type { Output } from '../policy/policy.ts';
import { formatSize } from '../policy/quantities.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { MAX_OUTPUT_FILE } from '../wire/requests.ts';
import { attachmentsIn } from './content-output.ts';
import { redactMcp } from './redaction.ts';
import { type Attachment, type CallResult, type OperationResult, resultOfOperation } from './result.ts';

const SIGNATURES: [RegExp, string][] = [
  [/^.PNG/, 'image/png'],
  [/^\xff\xd8\xff/, 'image/jpeg'],
  [/^GIF8/, 'image/gif'],
  [/^RIFF....WEBP/s, 'image/webp'],
  [/^(<\?xml[^]*?)?<svg/, 'image/svg+xml'],
  [/^RIFF....WAVE/s, 'audio/wav'],
  [/^(ID3|\xff[\xe2-\xfb])/, 'audio/mpeg'],
  [/^OggS/, 'audio/ogg'],
  [/^fLaC/, 'audio/flac'],
  [/^%PDF/, 'application/pdf'],
];
const MAX_JSON_DEPTH = 256;

export function isBinary(output: Output | undefined): boolean {
  return output !== undefined && output.type !== 'text' && output.type !== 'json';
}

function attachmentOf(
  { type, mimeType, name }: Output,
  bytes: Buffer,
  operationId: string,
  redactor: Redactor,
): Attachment | string {
  const start = bytes.toString('latin1', 0, 512);
  const found = mimeType ?? SIGNATURES.find(([signature]) => signature.test(start))?.[1];
  if (type === 'image' || type === 'audio') {
    if (bytes.length > 0 && found?.startsWith(`${type}/`))
      return { type, mimeType: found, data: bytes.toString('base64') };
    return `The output is not in a known ${type} format.`;
  }
  const uri = `warroom:///operations/${operationId}/${encodeURIComponent((name ?? 'output').toWellFormed())}`;
  const known = found ?? plainTypeOf(bytes);
  const body =
    isText(bytes) && /^text\/|json|xml|yaml/.test(known)
      ? { text: redactor.text(bytes.toString()) }
      : { blob: bytes.toString('base64') };
  return { type: 'resource', resource: { uri, mimeType: known, ...body } };
}

/**
 * Builds the call's result, and falls back to plain text with a message if the output is not of the declared type.
 * `readStdout` returns up to `limit` bytes from the start of standard output.
 */
export async function presentOperation(
  result: OperationResult,
  redactor: Redactor,
  read: (limit: number) => Promise<Buffer | undefined>,
): Promise<CallResult<OperationResult>> {
  const { output, status, stdoutBytes, operationId } = result;
  // A linter prints its JSON report and exits with a non-zero code, so a failed command's JSON is parsed too.
  const wanted = status === 'succeeded' || (status === 'failed' && output?.type === 'json');
  if (!output || output.type === 'text' || !wanted) return resultOfOperation(result);
  const without = (why: string) => resultOfOperation({ ...result, message: result.message ?? why });
  if (stdoutBytes > MAX_OUTPUT_FILE)
    return without(
      `The output is larger than ${formatSize(MAX_OUTPUT_FILE)}. Read it with operation_output.`,
    );
  const bytes = stdoutBytes === 0 ? Buffer.alloc(0) : await read(stdoutBytes);
  if (bytes?.length !== stdoutBytes) return without('The full output is no longer available.');

  if (output.type !== 'json' && output.type !== 'content') {
    const attachment = attachmentOf(output, bytes, operationId, redactor);
    return typeof attachment === 'string'
      ? without(attachment)
      : { ...resultOfOperation(result), attachments: [attachment] };
  }
  try {
    const json: unknown = JSON.parse(new TextDecoder().decode(bytes));
    if (output.type === 'content') {
      const attachments = attachmentsIn(json);
      return typeof attachments === 'string'
        ? without(attachments)
        : { ...resultOfOperation(result), attachments: redactMcp(attachments, redactor) };
    }
    return isDeeperThan(MAX_JSON_DEPTH, json)
      ? without(`The output is nested over ${MAX_JSON_DEPTH} levels deep.`)
      : resultOfOperation({ ...result, json: redactor.json(json) });
  } catch (error) {
    return status === 'failed'
      ? resultOfOperation(result)
      : without(`The output is not JSON: ${redactor.text(messageOf(error)).slice(0, 200)}`);
  }
}
