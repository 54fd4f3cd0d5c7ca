const SIZE_UNITS = 'kmgt';
const DURATION_UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export const MIB = 1024 * 1024;

/**
 * Parses a size into bytes, or returns `undefined` if it is invalid. As in Docker, every unit is binary: `512M`,
 * `512MB`, `512Mi` and `512MiB` are the same.
 */
export function parseSize(value: string | number): number | undefined {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)\s*(?:([kmgt])i?)?b?$/i.exec(String(value).trim()) ?? [];
  if (amount === undefined) return undefined;
  return Math.round(Number(amount) * 1024 ** (unit ? SIZE_UNITS.indexOf(unit.toLowerCase()) + 1 : 0));
}

/** Parses a duration such as `1h30m` into milliseconds, or returns `undefined`. A bare number means seconds. */
export function parseDuration(value: string | number): number | undefined {
  const text = String(value).replaceAll(' ', '');
  if (/^\d+(\.\d+)?$/.test(text)) return Math.round(Number(text) * 1000);
  if (!/^(\d+(\.\d+)?(ms|s|m|h|d))+$/.test(text)) return undefined;
  const parts = [...text.matchAll(/([\d.]+)([a-z]+)/g)];
  return Math.round(
    parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (DURATION_UNITS[unit] ?? 0), 0),
  );
}

export function formatSize(bytes: number): string {
  const power = Math.min(SIZE_UNITS.length, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  if (power === 0) return `${bytes} B`;
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZE_UNITS.charAt(power - 1).toUpperCase()}iB`;
}

export function formatDuration(ms: number): string {
  const [unit, unitMs] = Object.entries(DURATION_UNITS).findLast(
    ([, candidateMs]) => ms >= candidateMs && ms % candidateMs === 0,
  ) ?? ['ms', 1];
  return `${ms / unitMs}${unit}`;
}
