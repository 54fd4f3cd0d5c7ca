import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { decodeText } from '../../policy/files/yaml-source.ts';

/** Matches scripts and targets that run until stopped or act outside the project. The user must add those by hand. */
const SKIPPED_TASK_NAME =
  /(^|[:_. -])(start|dev|serve|server|storybook|watch|publish|push|release|deploy|(pre|post|un)?install|prepare|prepublishOnly)($|[:_. -])/;

/** Reads the files in a project's root directory, and selects the scripts and make targets that become tools. */
export class ProjectInspector {
  /** The names that `selectTasks` has left out. */
  readonly skippedTasks: string[] = [];

  constructor(private readonly root: string) {}

  /** Returns the scripts or make targets that should become tools, and records the others in `skippedTasks`. */
  selectTasks<Task>(tasks: Task[], getName: (task: Task) => string): Task[] {
    this.skippedTasks.push(...tasks.map(getName).filter((name) => SKIPPED_TASK_NAME.test(name)));
    return tasks.filter((task) => !SKIPPED_TASK_NAME.test(getName(task)));
  }

  hasFile(name: string): boolean {
    return existsSync(join(this.root, name));
  }

  /** Returns a file's text, or `undefined` if the file does not exist. */
  readText(name: string): string | undefined {
    return this.hasFile(name) ? decodeText(name, readFileSync(join(this.root, name))) : undefined;
  }

  /** Parses and validates a file. Returns `undefined` if it is missing, and throws `invalid_settings` if invalid. */
  parseFile<T>(name: string, parse: (content: string) => unknown, schema: z.ZodType<T>): T | undefined {
    const content = this.readText(name);
    try {
      return content === undefined ? undefined : schema.parse(parse(content));
    } catch (error) {
      const reason =
        error instanceof z.ZodError
          ? 'it does not have the expected structure'
          : getErrorMessage(error).split('\n')[0];
      throw new WarroomError('invalid_settings', `Cannot read ${name}: ${reason}.`);
    }
  }
}
