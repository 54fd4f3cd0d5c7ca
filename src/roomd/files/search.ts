import { readFileSync } from 'node:fs';
import { createContext, Script } from 'node:vm';
import type { SearchMatch, RoomdReplies } from '../../wire/replies.ts';
import { RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { countFreePids } from '../limits/cgroup.ts';
import { errorCode } from './file-errors.ts';
import { browseWorkspace, isInaccessibleDirectory, RowCollector } from './list.ts';
import { withRegularFile } from './regular-file.ts';
import { Yielder } from './yielder.ts';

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
    throw new RequestError(
      'invalid_arguments',
      'The pattern or the glob takes too long to match. Simplify it.',
    );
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

export async function searchFiles(
  request: RoomdRequests['search'],
  channel: IncomingRequest,
): Promise<RoomdReplies['search']> {
  const pattern = new RegExp(request.pattern, request.ignoreCase ? 'i' : '');
  const pathFilter = request.files === undefined ? undefined : new RegExp(request.files);
  const matches = new RowCollector<SearchMatch>(request.limit);
  const yielder = new Yielder();
  const deadline = performance.now() + SEARCH_TIMEOUT_MS;
  let skippedFiles = 0;

  for (const entry of browseWorkspace(request.path)) {
    const { location, path, stats } = entry;
    if (yielder.isDue) await yielder.pause();
    if (channel.isAbandoned || performance.now() > deadline)
      return { matches: matches.rows, truncated: true, skippedFiles };
    if (isInaccessibleDirectory(entry)) skippedFiles++;
    if (!stats.isFile() || (pathFilter && !runWithTimeout(() => pathFilter.test(path)))) continue;
    const content = await withRegularFile(location, path, ({ fd, size }) =>
      size > MAX_FILE_BYTES ? undefined : readFileSync(fd),
    ).catch(() => undefined);
    if (!content || content.includes(0)) skippedFiles++;
    else if (!runWithTimeout(() => addMatches(path, content.toString(), pattern, matches))) break;
  }
  return { matches: matches.rows, truncated: matches.truncated, skippedFiles };
}
