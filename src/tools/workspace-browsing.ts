import picomatch from 'picomatch';
import { z } from 'zod';
import { messageOf, Refusal } from '../errors.ts';
import type { Listed } from '../wire/replies.ts';
import { MAX_PATH } from '../wire/requests.ts';
import { builtIn, READS, succeeded } from './built-in.ts';
import { pathArgument, type WorkspaceAccess } from './workspace-access.ts';

function describe({ path, type, size, target }: Listed): string {
  if (type === 'directory') return `${path}/`;
  return type === 'symlink' ? `${path} -> ${target}` : `${path} (${size} bytes)`;
}

/**
 * Returns the source of the regular expression that `compile` creates, or throws a `Refusal` if it is invalid. The
 * gateway only compiles the expression. roomd runs it, within the room's quotas.
 */
function expression(name: string, make: () => RegExp): string {
  try {
    return make().source;
  } catch (error) {
    throw new Refusal('invalid_arguments', `"${name}": ${messageOf(error)}.`);
  }
}

export function browsingTools(workspace: WorkspaceAccess) {
  const list = builtIn({
    description:
      'List a directory in the workspace. The contents of a .git directory are listed only if path names it.',
    input: {
      path: pathArgument.default('.').describe('The directory, relative to the workspace root.'),
      recursive: z.boolean().default(false).describe('Also list subdirectories.'),
      limit: z.int().min(1).max(5000).default(500),
      offset: z.int().min(0).default(0).describe('How many entries to skip.'),
    },
    output: {
      path: 'string',
      entries: 'array',
      truncated: 'boolean',
      nextOffset: 'integer',
      skippedFolders: 'integer',
    },
    annotations: READS,
    async run({ path, recursive, limit, offset }, context) {
      // A tree cannot have more levels than a path has characters, so this depth is effectively unlimited.
      const request = { path, depth: recursive ? MAX_PATH : 1, skip: offset, limit };
      const { redactor } = context;
      const { entries: listed, truncated } = await workspace.ask(context, 'list', request);
      const entries = listed.map((entry) => ({
        ...entry,
        path: redactor.text(entry.path),
        target: redactor.text(entry.target),
      }));
      const nextOffset = truncated ? offset + entries.length : undefined;
      // Skipped directories do not set `truncated`, because that would promise a next page.
      const skipped = recursive
        ? listed.filter((each) => each.type === 'directory' && each.path.length > MAX_PATH).length
        : 0;
      const lines = [
        ...entries.map(describe),
        ...(skipped > 0
          ? [`[Folders not entered, as their paths have over ${MAX_PATH} characters: ${skipped}.]`]
          : []),
        ...(truncated ? [`[There are more. Go on with offset ${nextOffset}.]`] : []),
      ];
      const shown = entries.map(({ modifiedMs, ...entry }) => ({
        name: entry.path.slice(entry.path.lastIndexOf('/') + 1),
        ...entry,
        modifiedAt: new Date(modifiedMs).toISOString(),
      }));
      return succeeded(lines.join('\n') || '[The folder is empty.]', {
        path: redactor.text(path),
        entries: shown,
        truncated,
        nextOffset,
        skippedFolders: skipped || undefined,
      });
    },
  });

  const search = builtIn({
    description: 'Find the lines that match a pattern in the text files of the workspace, outside .git.',
    input: {
      pattern: z
        .string()
        .min(1)
        .max(1000)
        .describe('A JavaScript regular expression, matched against each line.'),
      path: pathArgument.default('.').describe('The file or directory to search.'),
      glob: z
        .string()
        .min(1)
        .max(200)
        .optional()
        .describe('Only files that match, such as *.py or src/**/*.ts.'),
      literal: z.boolean().default(false).describe('Treat the pattern as plain text.'),
      ignoreCase: z.boolean().default(false),
      limit: z.int().min(1).max(2000).default(100),
    },
    output: { matches: 'array', truncated: 'boolean', skippedFiles: 'integer' },
    annotations: READS,
    async run({ pattern: written, path, glob, literal, ignoreCase, limit }, context) {
      const pattern = expression(
        'pattern',
        () => new RegExp(literal ? written.replace(/[^\w\s]/g, '\\$&') : written),
      );
      const files =
        glob &&
        expression('glob', () => picomatch.makeRe(glob.includes('/') ? glob : `**/${glob}`, { dot: true }));
      const found = await workspace.ask(context, 'search', { path, pattern, ignoreCase, files, limit });
      const { redactor } = context;
      const matches = found.matches.map((match) => ({
        ...match,
        path: redactor.text(match.path),
        text: redactor.text(match.text),
      }));
      const lines = matches.map((match) => `${match.path}:${match.line}: ${match.text}`);
      if (lines.length === 0) lines.push('[No line matches.]');
      if (found.truncated) lines.push('[The search stopped early. Narrow it, or raise the limit.]');
      if (found.skippedFiles > 0)
        lines.push(`[Passed over as binary, unreadable, over 4 MiB or too deep: ${found.skippedFiles}.]`);
      return succeeded(lines.join('\n'), { ...found, matches });
    },
  });

  return { workspace_list: list, workspace_search: search };
}
