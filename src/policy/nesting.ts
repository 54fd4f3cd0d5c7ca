export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Whether it has more than `limit` objects or arrays inside each other. It uses no stack, so any depth can be asked about. */
export function nestsOver(value: unknown, limit: number): boolean {
  const nests = (each: unknown): each is object => typeof each === 'object' && each !== null;
  let level = [value].filter(nests);
  for (let depth = 0; depth < limit && level.length > 0; depth++)
    level = level.flatMap((each) => Object.values(each).filter(nests));
  return level.length > 0;
}
