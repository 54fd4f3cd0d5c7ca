/** Converts a command's output to the type that its tool declares: JSON, an image, audio, a file or content blocks. */
import { getErrorMessage } from '../../errors.ts';
import { isUtf8Text, getFallbackMimeType } from '../../util/mime-type.ts';
import { isDeeperThan } from '../../util/json-values.ts';
import type { OutputFormat } from '../../policy/policy.ts';
import { formatSize } from '../../util/quantities.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import { MAX_OUTPUT_FILE_BYTES } from '../../wire/requests.ts';
import { parseContentBlocks } from './content-blocks.ts';
import { redactMcp } from '../redaction.ts';
import { type ContentBlock, type CallResult, type OperationResult, operationToResult } from '../result.ts';

const FILE_SIGNATURES: [RegExp, string][] = [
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

export function isBinary(output: OutputFormat | undefined): boolean {
  return output !== undefined && output.type !== 'text' && output.type !== 'json';
}

function toContentBlock(
  { type, mimeType, name }: OutputFormat,
  bytes: Buffer,
  operationId: string,
  redactor: Redactor,
): ContentBlock | string {
  const start = bytes.toString('latin1', 0, 512);
  const detectedType = mimeType ?? FILE_SIGNATURES.find(([signature]) => signature.test(start))?.[1];
  if (type === 'image' || type === 'audio') {
    if (bytes.length > 0 && detectedType?.startsWith(`${type}/`))
      return { type, mimeType: detectedType, data: bytes.toString('base64') };
    return `The output is not in a known ${type} format.`;
  }
  const uri = `warroom:///operations/${operationId}/${encodeURIComponent((name ?? 'output').toWellFormed())}`;
  const resourceType = detectedType ?? getFallbackMimeType(bytes);
  const body =
    isUtf8Text(bytes) && /^text\/|json|xml|yaml/.test(resourceType)
      ? { text: redactor.redactText(bytes.toString()) }
      : { blob: bytes.toString('base64') };
  return { type: 'resource', resource: { uri, mimeType: resourceType, ...body } };
}

function omitBinaryData(block: ContentBlock): object {
  if (block.type === 'text') return block;
  const content = block.type === 'resource' ? block.resource : block;
  if ('text' in content) return block;
  const bytes = Buffer.byteLength('blob' in content ? content.blob : content.data, 'base64');
  const note =
    'The data is in the result’s content. If you cannot see it, the policy needs mcp.results: text.';
  return { type: block.type, mimeType: content.mimeType, bytes, note };
}

function resultWithBlocks(
  result: OperationResult,
  contentBlocks: ContentBlock[],
): CallResult<OperationResult> {
  return { ...operationToResult({ ...result, blocks: contentBlocks.map(omitBinaryData) }), contentBlocks };
}

/**
 * Builds the call's result, and falls back to plain text with a message if the output is not of the declared type.
 * `readStdout` returns up to `limit` bytes from the start of standard output.
 */
export async function buildTypedResult(
  result: OperationResult,
  redactor: Redactor,
  readStdout: (limit: number) => Promise<Buffer | undefined>,
): Promise<CallResult<OperationResult>> {
  const { output, status, stdoutBytes, operationId } = result;
  // A linter prints its JSON report and exits with a non-zero code, so a failed command's JSON is parsed too.
  const hasUsableOutput = status === 'succeeded' || (status === 'failed' && output?.type === 'json');
  if (!output || output.type === 'text' || !hasUsableOutput) return operationToResult(result);
  const untypedResult = (reason: string) =>
    operationToResult({ ...result, message: result.message ?? reason });
  if (stdoutBytes > MAX_OUTPUT_FILE_BYTES)
    return untypedResult(
      `The output is larger than ${formatSize(MAX_OUTPUT_FILE_BYTES)}. Read it with operation_output.`,
    );
  const bytes = stdoutBytes === 0 ? Buffer.alloc(0) : await readStdout(stdoutBytes);
  if (bytes?.length !== stdoutBytes) return untypedResult('The full output is no longer available.');

  if (output.type !== 'json' && output.type !== 'content') {
    const block = toContentBlock(output, bytes, operationId, redactor);
    return typeof block === 'string' ? untypedResult(block) : resultWithBlocks(result, [block]);
  }
  try {
    const json: unknown = JSON.parse(new TextDecoder().decode(bytes));
    if (output.type === 'content') {
      const blocks = parseContentBlocks(json);
      return typeof blocks === 'string'
        ? untypedResult(blocks)
        : resultWithBlocks(result, redactMcp(blocks, redactor));
    }
    return isDeeperThan(MAX_JSON_DEPTH, json)
      ? untypedResult(`The output is nested over ${MAX_JSON_DEPTH} levels deep.`)
      : operationToResult({ ...result, json: redactor.redactJson(json) });
  } catch (error) {
    return status === 'failed'
      ? operationToResult(result)
      : untypedResult(`The output is not JSON: ${redactor.redactText(getErrorMessage(error)).slice(0, 200)}`);
  }
}
