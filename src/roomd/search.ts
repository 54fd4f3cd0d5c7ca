import { readFileSync } from 'node:fs';
import { createContext, Script } from 'node:vm';
import type { Match, Replies } from '../wire/replies.ts';
import { RequestError, type Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { freePids } from './cgroup.ts';
import { errorCode } from './file-errors.ts';
import { browse, isOutOfReach, Rows } from './list.ts';
import { withFile } from './regular-file.ts';
import { Pace } from './yielder.ts';

const MAX_FILE_BYTES = 4 * 1024 * 1024;
const MAX_LINE = 400;
const MATCH_MS = 3000;
const SEARCH_MS = 20_000;

let sandbox: { script: Script; context: { work?: () => unknown } } | undefined;

/** Runs `work` with a time limit. A pattern can backtrack forever, and Node can interrupt only a `vm` script. */
function interruptible<T>(work: () => T): T {
  // The time limit is enforced by a new thread, and Node aborts if it cannot start one.
  if (freePids() < 4)
    throw new RequestError('quota_exceeded', 'The room has as many processes as its pids limit allows.');
  sandbox ??= { script: new Script('work()'), context: createContext({}) };
  sandbox.context.work = work;
  try {
    // The cast is safe because the script returns the result of `work`.
    return sandbox.script.runInContext(sandbox.context, { timeout: MATCH_MS }) as T;
  } catch (error) {
    if (errorCode(error) !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    throw new RequestError(
      'invalid_arguments',
      'The pattern or the glob takes too long to match. Simplify it.',
    );
  } finally {
    sandbox.context.work = undefined;
  }
}

/** Adds each matching line of `text` to `matches`. Returns `false` once `matches` is full. */
function addMatches(path: string, text: string, pattern: RegExp, found: Rows<Match>): boolean {
  for (let start = 0, line = 1; start < text.length; line++) {
    const newline = text.indexOf('\n', start);
    const end = newline < 0 ? text.length : newline;
    const content = text.slice(start, text[end - 1] === '\r' ? end - 1 : end);
    const at = content.search(pattern);
    if (at >= 0) {
      const from = content.length > MAX_LINE ? Math.max(0, at - MAX_LINE / 4) : 0;
      const excerpt = content.slice(from, from + MAX_LINE).replace(/^[\uDC00-\uDFFF]|[\uD800-\uDBFF]$/g, '');
      // Copy the excerpt, because a slice of a string would keep the whole file in memory.
      if (!found.add({ path, line, text: Buffer.from(excerpt).toString() })) return false;
    }
    start = end + 1;
  }
  return true;
}

export async function search(request: Requests['search'], channel: Asked): Promise<Replies['search']> {
  const pattern = new RegExp(request.pattern, request.ignoreCase ? 'i' : '');
  const files = request.files === undefined ? undefined : new RegExp(request.files);
  const found = new Rows<Match>(request.limit);
  const pace = new Pace();
  const deadline = performance.now() + SEARCH_MS;
  let skippedFiles = 0;

  for (const entry of browse(request.path)) {
    const { location, path, stats } = entry;
    if (pace.due) await pace.pause();
    if (channel.abandoned || performance.now() > deadline)
      return { matches: found.rows, truncated: true, skippedFiles };
    if (isOutOfReach(entry)) skippedFiles++;
    if (!stats.isFile() || (files && !interruptible(() => files.test(path)))) continue;
    const content = await withFile(location, path, ({ fd, size }) =>
      size > MAX_FILE_BYTES ? undefined : readFileSync(fd),
    ).catch(() => undefined);
    if (!content || content.includes(0)) skippedFiles++;
    else if (!interruptible(() => addMatches(path, content.toString(), pattern, found))) break;
  }
  return { matches: found.rows, truncated: found.truncated, skippedFiles };
}
