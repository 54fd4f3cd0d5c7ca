export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * Returns whether arrays and objects are nested more than `levels` deep. `JSON.parse` accepts values that are too deep
 * to redact or serialize.
 */
export function isDeeperThan(levels: number, value: unknown): boolean {
  const isContainer = (item: unknown): item is object => typeof item === 'object' && item !== null;
  let containers = [value].filter(isContainer);
  for (let depth = 0; depth < levels && containers.length > 0; depth++)
    containers = containers.flatMap((item) => Object.values(item).filter(isContainer));
  return containers.length > 0;
}

/** Returns `undefined` if the text is not JSON. */
export function tryParseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
