import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf, WarroomError } from '../errors.ts';
import { decodeText } from '../policy/files/source.ts';

/** What runs until it is stopped, or reaches beyond the project, is for the user to add. */
const LEFT_OUT =
  /(^|[:_. -])(start|dev|serve|server|storybook|watch|publish|push|release|deploy|(pre|post|un)?install|prepare|prepublishOnly)($|[:_. -])/;

/** The files at a project's root. */
export class Project {
  readonly leftOut: string[] = [];

  constructor(private readonly root: string) {}

  wants(name: string): boolean {
    if (LEFT_OUT.test(name)) this.leftOut.push(name);
    return !LEFT_OUT.test(name);
  }

  has(name: string): boolean {
    return existsSync(join(this.root, name));
  }

  text(name: string): string | undefined {
    return this.has(name) ? decodeText(name, readFileSync(join(this.root, name))) : undefined;
  }

  parsed<T>(name: string, parse: (text: string) => unknown, schema: z.ZodType<T>): T | undefined {
    const text = this.text(name);
    try {
      return text === undefined ? undefined : schema.parse(parse(text));
    } catch (error) {
      const why =
        error instanceof z.ZodError ? 'it does not have the usual shape' : messageOf(error).split('\n')[0];
      throw new WarroomError('invalid_settings', `Cannot read ${name}: ${why}.`);
    }
  }
}
