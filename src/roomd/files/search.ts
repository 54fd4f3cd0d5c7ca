import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { createContext, Script } from 'node:vm';
import type { SearchMatch, RoomdReplies } from '../../wire/replies.ts';
import { RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { decodeText, stripByteOrderMark } from '../../wire/text-encoding.ts';
import { countFreePids } from '../limits/cgroup.ts';
import { isInaccessibleDirectory, WorkspaceBrowser } from './browse.ts';
import { detectEncoding } from './detect-encoding.ts';
import { errorCode } from './file-errors.ts';
import { compileGlob } from './glob.ts';
import { RowCollector } from './list.ts';
import { type OpenFile, withRegularFile } from './regular-file.ts';

const MAX_FILE_BYTES = 4 * 1024 * 1024;
const MAX_EXCERPT_LENGTH = 400;
const MATCH_TIMEOUT_MS = 3000;
const SEARCH_TIMEOUT_MS = 20_000;

let vmState: { script: Script; context: { work?: () => unknown } } | undefined;

/** Runs `work` with a time limit. A pattern can backtrack forever, and Node can interrupt only a `vm` script. */
function runWithTimeout<T>(work: () => T): T {
  // The time limit is enforced by a new thread, and Node aborts if it cannot start one.
  if (countFreePids() < 4)
    throw new RequestError('quota_exceeded', 'The room has as many processes as its pids limit allows.');
  vmState ??= { script: new Script('work()'), context: createContext({}) };
  vmState.context.work = work;
  try {
    // The cast is safe because the script returns the result of `work`.
    return vmState.script.runInContext(vmState.context, { timeout: MATCH_TIMEOUT_MS }) as T;
  } catch (error) {
    if (errorCode(error) !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    throw new RequestError('invalid_arguments', 'The pattern takes too long to match. Simplify it.');
  } finally {
    vmState.context.work = undefined;
  }
}

/** Adds each matching line of `text` to `matches`. Returns `false` once `matches` is full. */
function addMatches(
  path: string,
  text: string,
  pattern: RegExp,
  matches: RowCollector<SearchMatch>,
): boolean {
  for (let start = 0, line = 1; start < text.length; line++) {
    const newline = text.indexOf('\n', start);
    const end = newline < 0 ? text.length : newline;
    const content = text.slice(start, text[end - 1] === '\r' ? end - 1 : end);
    const matchIndex = content.search(pattern);
    if (matchIndex >= 0) {
      const excerptStart =
        content.length > MAX_EXCERPT_LENGTH ? Math.max(0, matchIndex - MAX_EXCERPT_LENGTH / 4) : 0;
      const excerpt = content
        .slice(excerptStart, excerptStart + MAX_EXCERPT_LENGTH)
        .replace(/^[\uDC00-\uDFFF]|[\uD800-\uDBFF]$/g, '');
      // Copy the excerpt, because a slice of a string would keep the whole file in memory.
      if (!matches.add({ path, line, text: Buffer.from(excerpt).toString() })) return false;
    }
    start = end + 1;
  }
  return true;
}

/** Returns a file's text without its byte-order mark, or `undefined` if the file is binary or too large. */
function readSearchableText(file: OpenFile): string | undefined {
  if (file.size > MAX_FILE_BYTES) return undefined;
  const content = readFileSync(file.fd);
  const encoding = isUtf8(content) ? 'utf-8' : detectEncoding(file);
  if (encoding === 'utf-8' && content.includes(0)) return undefined;
  return stripByteOrderMark(decodeText(content, encoding));
}

export async function searchFiles(
  request: RoomdRequests['search'],
  channel: IncomingRequest,
): Promise<RoomdReplies['search']> {
  const pattern = new RegExp(request.pattern, request.ignoreCase ? 'i' : '');
  const matches = new RowCollector<SearchMatch>(request.limit);
  const deadline = performance.now() + SEARCH_TIMEOUT_MS;
  const browser = new WorkspaceBrowser(request.path, {
    ignored: request.ignored,
    // ripgrep matches nothing with a leading "./", which can only mean the workspace root.
    glob: request.glob
      ? compileGlob(request.glob.replace(/^(!?)\.\//, '$1/'), { hasBraces: true })
      : undefined,
    shouldStop: () => channel.isAbandoned || performance.now() > deadline,
  });
  let [selectedFiles, skippedFiles] = [0, 0];

  for await (const entry of browser) {
    const { location, path, stats } = entry;
    if (isInaccessibleDirectory(entry)) skippedFiles++;
    if (!stats.isFile()) continue;
    selectedFiles++;
    const text = await withRegularFile(location, path, readSearchableText).catch(() => undefined);
    if (text === undefined) skippedFiles++;
    else if (!runWithTimeout(() => addMatches(path, text, pattern, matches))) break;
  }
  return {
    matches: matches.rows,
    truncated: matches.truncated || browser.wasStopped,
    selectedFiles,
    skippedFiles,
    skippedIgnored: browser.skipped,
  };
}
