import { WarroomError } from '../errors.ts';
import { quoteForMessage } from '../util/message-text.ts';

/** Thrown both for a tool that does not exist and for one that the role is not granted, so that a caller cannot tell which. */
export class UnknownToolError extends WarroomError {
  constructor(name: string) {
    super('unknown_tool', `Unknown tool: ${quoteForMessage(name)}`);
  }
}
