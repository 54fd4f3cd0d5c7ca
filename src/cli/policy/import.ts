import { IMPORT_FORMAT_NAMES, findImportFormat, importConfig } from '../../importers/import-config.ts';
import { formatImportNote } from '../../importers/render-policy.ts';
import { UsageError } from '../options.ts';

export interface ImportCommandOptions {
  from?: string;
  program?: string;
  project?: string;
  image?: string;
}

/** Runs `warroom import`: converts another program's configuration to a policy, and prints it. */
export async function runImportCommand(path: string, options: ImportCommandOptions): Promise<void> {
  const from = options.from === undefined ? undefined : findImportFormat(options.from);
  if (options.from !== undefined && !from)
    throw new UsageError(`--from takes one of: ${IMPORT_FORMAT_NAMES}.`);
  const { text, notes } = await importConfig(path, { ...options, from, include: ['warroom:recommended'] });
  for (const note of notes) console.error(`${path}: ${formatImportNote(note)}`);
  process.stdout.write(text);
}
