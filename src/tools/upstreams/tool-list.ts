import { z } from 'zod';
import type { ToolDefinition } from '../../calls/tool.ts';
import { isDeeperThan, isRecord } from '../../util/json-values.ts';
import { SchemaFault } from './repair-keywords.ts';
import { repairInputSchema } from './repair-schema.ts';

const MAX_TOOLS = 500;
const MAX_OMITTED_TOOLS = 500;
const MAX_NAME_LENGTH = 512;
const MAX_TOOL_DEFINITION_BYTES = 64 * 1024;
const MAX_TOOL_LIST_BYTES = 1024 * 1024;
/**
 * The nesting limit for tool definitions, arguments and results. It is well below the depth at which redacting or
 * sending a value overflows the stack.
 */
export const MAX_UPSTREAM_JSON_DEPTH = 1000;

/** An entry of a server's tool list that Warroom does not pass on. */
export interface OmittedTool {
  /** The server's name for the tool, or `undefined` if the entry has no usable name. */
  name: string | undefined;
  reason: string;
  /** True for a tool that is valid MCP. Only model APIs reject its schema, so a program can still call it. */
  isCallable: boolean;
}

/** The tools of one server, under the server's own names. */
export interface ToolList {
  tools: ToolDefinition[];
  omitted: OmittedTool[];
  /** Why the server may have more tools than these, or `undefined` if the list is complete. */
  incompleteReason: string | undefined;
}

const optionalText = z.string().optional().catch(undefined);
const optionalHint = z
  .union([z.boolean(), z.stringbool({ truthy: ['true'], falsy: ['false'] })])
  .optional()
  .catch(undefined);
/** The fields that a tool works without. An invalid one is dropped. */
const optionalFieldsSchema = z.object({
  title: optionalText,
  description: z.string().catch(''),
  annotations: z
    .object({
      title: optionalText,
      readOnlyHint: optionalHint,
      destructiveHint: optionalHint,
      idempotentHint: optionalHint,
      openWorldHint: optionalHint,
    })
    .optional()
    .catch(undefined),
});

/**
 * Builds a `ToolList` from the unvalidated entries that a server sends, so that a fault costs only the tool that has
 * it. Output schemas are dropped, because a client would validate Warroom's own refusals against them.
 */
export class ToolListBuilder {
  readonly #tools = new Map<string, ToolDefinition>();
  /** Keyed by name and reason, so that a page that the server repeats adds nothing. */
  readonly #omitted = new Map<string, OmittedTool>();
  #remainingBytes = MAX_TOOL_LIST_BYTES;
  #entryCount = 0;
  #hasOverflowed = false;

  /** True once an entry did not fit. Further entries are ignored. */
  get hasOverflowed(): boolean {
    return this.#hasOverflowed;
  }

  add(entry: unknown): void {
    this.#hasOverflowed ||=
      this.#tools.size >= MAX_TOOLS ||
      this.#omitted.size >= MAX_OMITTED_TOOLS ||
      // Repeated entries fill neither map, but they take time to check.
      ++this.#entryCount > 2 * (MAX_TOOLS + MAX_OMITTED_TOOLS);
    if (this.#hasOverflowed) return;
    if (!isRecord(entry)) return this.#omit(undefined, 'The entry is not an object.');
    const { name } = entry;
    if (typeof name !== 'string' || name === '') return this.#omit(undefined, 'The entry has no name.');
    if (name.length > MAX_NAME_LENGTH)
      return this.#omit(undefined, `Its name has over ${MAX_NAME_LENGTH} characters.`);
    const fields = optionalFieldsSchema.parse(entry);
    // Some servers use the field names of model APIs.
    const inputSchema = entry.inputSchema ?? entry.input_schema ?? entry.parameters;
    const original = { name, ...fields, inputSchema };
    if (isDeeperThan(MAX_UPSTREAM_JSON_DEPTH, original))
      return this.#omit(name, `Its definition is nested over ${MAX_UPSTREAM_JSON_DEPTH} levels deep.`);
    const { length } = JSON.stringify(original);
    if (length > MAX_TOOL_DEFINITION_BYTES)
      return this.#omit(name, `Its definition has over ${MAX_TOOL_DEFINITION_BYTES} characters.`);
    if (length > this.#remainingBytes)
      return this.#omit(
        name,
        `The server’s definitions have over ${MAX_TOOL_LIST_BYTES} characters in total.`,
      );
    try {
      this.#addDefinition({ ...original, inputSchema: repairInputSchema(inputSchema) }, length);
    } catch (error) {
      const reason =
        error instanceof SchemaFault ? error.message : 'Its inputSchema is too complex to check.';
      this.#omit(name, reason, isRecord(inputSchema) && inputSchema.type === 'object');
    }
  }

  /** Adds those tools of an earlier list that the server has not sent again. */
  addMissing(tools: ToolDefinition[]): void {
    const omittedNames = new Set([...this.#omitted.values()].map(({ name }) => name));
    for (const tool of tools) if (!this.#tools.has(tool.name) && !omittedNames.has(tool.name)) this.add(tool);
  }

  build(incompleteReason?: string): ToolList {
    return {
      tools: [...this.#tools.values()],
      omitted: [...this.#omitted.values()],
      incompleteReason: this.#hasOverflowed
        ? `It lists over ${MAX_TOOLS} tools, and the rest are left out.`
        : incompleteReason,
    };
  }

  #addDefinition(tool: ToolDefinition, length: number): void {
    const earlier = this.#tools.get(tool.name);
    if (!earlier) {
      this.#tools.set(tool.name, tool);
      this.#remainingBytes -= length;
    } else if (JSON.stringify(earlier) !== JSON.stringify(tool))
      this.#omit(tool.name, 'It is a duplicate: an earlier tool has the same name, and that one is listed.');
  }

  #omit(name: string | undefined, reason: string, isCallable = false): void {
    this.#omitted.set(JSON.stringify([name, reason]), { name, reason, isCallable });
  }
}
