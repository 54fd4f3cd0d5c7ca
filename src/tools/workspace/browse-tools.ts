import picomatch from 'picomatch';
import { z } from 'zod';
import { getErrorMessage, Refusal } from '../../errors.ts';
import type { DirectoryEntry } from '../../wire/replies.ts';
import { MAX_PATH_LENGTH } from '../../wire/requests.ts';
import { defineBuiltInTool, READ_ONLY_HINTS, successResult } from '../define-tool.ts';
import { workspacePathSchema, type WorkspaceClient } from './workspace-client.ts';

function formatEntry({ path, type, size, target }: DirectoryEntry): string {
  if (type === 'directory') return `${path}/`;
  return type === 'symlink' ? `${path} -> ${target}` : `${path} (${size} bytes)`;
}

/**
 * Returns the source of the regular expression that `compile` creates, or throws a `Refusal` if it is invalid. The
 * gateway only compiles the expression. roomd runs it, within the room's quotas.
 */
function validateRegExp(parameterName: string, compile: () => RegExp): string {
  try {
    return compile().source;
  } catch (error) {
    throw new Refusal('invalid_arguments', `"${parameterName}": ${getErrorMessage(error)}.`);
  }
}

export function createWorkspaceBrowseTools(workspace: WorkspaceClient) {
  const listTool = defineBuiltInTool({
    description:
      'List a directory in the workspace. The contents of a .git directory are listed only if path names it.',
    input: {
      path: workspacePathSchema.default('.').describe('The directory, relative to the workspace root.'),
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
    annotations: READ_ONLY_HINTS,
    async run({ path, recursive, limit, offset }, context) {
      // A tree cannot have more levels than a path has characters, so this depth is effectively unlimited.
      const request = { path, depth: recursive ? MAX_PATH_LENGTH : 1, skip: offset, limit };
      const { redactor } = context;
      const { entries: rawEntries, truncated } = await workspace.send(context, 'list', request);
      const entries = rawEntries.map((entry) => ({
        ...entry,
        path: redactor.redactText(entry.path),
        target: redactor.redactText(entry.target),
      }));
      const nextOffset = truncated ? offset + entries.length : undefined;
      // Skipped directories do not set `truncated`, because that would promise a next page.
      const skippedDirectories = recursive
        ? rawEntries.filter((each) => each.type === 'directory' && each.path.length > MAX_PATH_LENGTH).length
        : 0;
      const lines = [
        ...entries.map(formatEntry),
        ...(skippedDirectories > 0
          ? [
              `[Folders not entered, as their paths have over ${MAX_PATH_LENGTH} characters: ${skippedDirectories}.]`,
            ]
          : []),
        ...(truncated ? [`[There are more. Go on with offset ${nextOffset}.]`] : []),
      ];
      const resultEntries = entries.map(({ modifiedMs, ...entry }) => ({
        name: entry.path.slice(entry.path.lastIndexOf('/') + 1),
        ...entry,
        modifiedAt: new Date(modifiedMs).toISOString(),
      }));
      return successResult(lines.join('\n') || '[The folder is empty.]', {
        path: redactor.redactText(path),
        entries: resultEntries,
        truncated,
        nextOffset,
        skippedFolders: skippedDirectories || undefined,
      });
    },
  });

  const searchTool = defineBuiltInTool({
    description: 'Find the lines that match a pattern in the text files of the workspace, outside .git.',
    input: {
      pattern: z
        .string()
        .min(1)
        .max(1000)
        .describe('A JavaScript regular expression, matched against each line.'),
      path: workspacePathSchema.default('.').describe('The file or directory to search.'),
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
    annotations: READ_ONLY_HINTS,
    async run({ pattern: rawPattern, path, glob, literal, ignoreCase, limit }, context) {
      const pattern = validateRegExp(
        'pattern',
        () => new RegExp(literal ? rawPattern.replace(/[^\w\s]/g, '\\$&') : rawPattern),
      );
      const filePattern =
        glob &&
        validateRegExp('glob', () =>
          picomatch.makeRe(glob.includes('/') ? glob : `**/${glob}`, { dot: true }),
        );
      const reply = await workspace.send(context, 'search', {
        path,
        pattern,
        ignoreCase,
        files: filePattern,
        limit,
      });
      const { redactor } = context;
      const matches = reply.matches.map((match) => ({
        ...match,
        path: redactor.redactText(match.path),
        text: redactor.redactText(match.text),
      }));
      const lines = matches.map((match) => `${match.path}:${match.line}: ${match.text}`);
      if (lines.length === 0) lines.push('[No line matches.]');
      if (reply.truncated) lines.push('[The search stopped early. Narrow it, or raise the limit.]');
      if (reply.skippedFiles > 0)
        lines.push(`[Passed over as binary, unreadable, over 4 MiB or too deep: ${reply.skippedFiles}.]`);
      return successResult(lines.join('\n'), { ...reply, matches });
    },
  });

  return { workspace_list: listTool, workspace_search: searchTool };
}
