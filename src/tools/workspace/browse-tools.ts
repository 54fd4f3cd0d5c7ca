import { z } from 'zod';
import { getErrorMessage, Refusal } from '../../errors.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { DirectoryEntry, SkippedPaths } from '../../wire/replies.ts';
import { IGNORED_MODES, MAX_PATH_LENGTH } from '../../wire/requests.ts';
import { defineBuiltInTool, READ_ONLY_HINTS } from '../define-tool.ts';
import { resultWithNotes } from './result-with-notes.ts';
import { workspacePathSchema, type WorkspaceClient } from './workspace-client.ts';

const ignoredSchema = z
  .enum(IGNORED_MODES)
  .default('last')
  .describe('Whether the paths that git ignores come last or are skipped. A path inside one always works.');

function describeSkipped({ count, examples }: SkippedPaths, redactor: Redactor): string {
  const names = examples.map((example) => redactor.redactText(example));
  if (count > names.length) names.push(`${count - names.length} more`);
  return `Skipped because git ignores them: ${names.join(', ')}. To include them, set ignored to "last", or pass one as path.`;
}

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
      ignored: ignoredSchema,
    },
    output: {
      path: 'string',
      entries: 'array',
      truncated: 'boolean',
      nextOffset: 'integer',
      skippedFolders: 'integer',
      skippedIgnored: 'integer',
    },
    annotations: READ_ONLY_HINTS,
    async run({ path, recursive, limit, offset, ignored }, context) {
      // A tree cannot have more levels than a path has characters, so this depth is effectively unlimited.
      const request = { path, depth: recursive ? MAX_PATH_LENGTH : 1, skip: offset, limit, ignored };
      const { redactor } = context;
      const {
        entries: rawEntries,
        truncated,
        skippedIgnored,
      } = await workspace.send(context, 'list', request);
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
      const notes = [
        entries.length === 0 &&
          !skippedIgnored &&
          (offset > 0 ? 'The list ends before that.' : 'The folder is empty.'),
        skippedDirectories > 0 &&
          `Folders not entered, as their paths have over ${MAX_PATH_LENGTH} characters: ${skippedDirectories}.`,
        skippedIgnored && describeSkipped(skippedIgnored, redactor),
        truncated && `There are more. Go on with offset ${nextOffset}.`,
      ];
      const resultEntries = entries.map(({ modifiedMs, ...entry }) => ({
        name: entry.path.slice(entry.path.lastIndexOf('/') + 1),
        ...entry,
        modifiedAt: new Date(modifiedMs).toISOString(),
      }));
      return resultWithNotes(entries.map(formatEntry).join('\n'), notes, {
        path: redactor.redactText(path),
        entries: resultEntries,
        truncated,
        nextOffset,
        skippedFolders: skippedDirectories || undefined,
        skippedIgnored: skippedIgnored?.count,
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
        .describe(
          'A ripgrep glob, such as *.{js,ts}, src/** or !node_modules. One with a slash starts at the workspace root.',
        ),
      literal: z.boolean().default(false).describe('Treat the pattern as plain text.'),
      ignoreCase: z.boolean().default(false),
      limit: z.int().min(1).max(2000).default(100),
      ignored: ignoredSchema,
    },
    output: { matches: 'array', truncated: 'boolean', skippedFiles: 'integer', skippedIgnored: 'integer' },
    annotations: READ_ONLY_HINTS,
    async run({ pattern: rawPattern, literal, ...request }, context) {
      const pattern = validateRegExp(
        'pattern',
        () => new RegExp(literal ? rawPattern.replace(/[^\w\s]/g, '\\$&') : rawPattern),
      );
      const reply = await workspace.send(context, 'search', { ...request, pattern });
      const { truncated, skippedFiles, skippedIgnored } = reply;
      const { redactor } = context;
      const matches = reply.matches.map((match) => ({
        ...match,
        path: redactor.redactText(match.path),
        text: redactor.redactText(match.text),
      }));
      const lines = matches.map((match) => `${match.path}:${match.line}: ${match.text}`);
      const notes = [
        lines.length === 0 && 'No line matches.',
        request.glob !== undefined &&
          reply.selectedFiles === 0 &&
          !truncated &&
          'The glob selects no file. A glob with a slash starts at the workspace root, and DIR/** selects a directory’s files.',
        truncated && 'The search stopped early. Narrow it, or raise the limit.',
        skippedFiles > 0 && `Passed over as binary, unreadable, over 4 MiB or too deep: ${skippedFiles}.`,
        skippedIgnored && describeSkipped(skippedIgnored, redactor),
      ];
      return resultWithNotes(lines.join('\n'), notes, {
        matches,
        truncated,
        skippedFiles,
        skippedIgnored: skippedIgnored?.count,
      });
    },
  });

  return { workspace_list: listTool, workspace_search: searchTool };
}
