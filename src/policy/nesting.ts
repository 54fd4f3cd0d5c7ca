export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * Returns whether arrays and objects are nested more than `levels` deep. `JSON.parse` accepts values that are too deep
 * to redact or serialize.
 */
export function isDeeperThan(levels: number, value: unknown): boolean {
  const nests = (each: unknown): each is object => typeof each === 'object' && each !== null;
  let level = [value].filter(nests);
  for (let depth = 0; depth < levels && level.length > 0; depth++)
    level = level.flatMap((each) => Object.values(each).filter(nests));
  return level.length > 0;
}
