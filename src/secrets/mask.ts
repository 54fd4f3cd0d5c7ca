import { MASK } from '../wire/mask.ts';

/** Replaces whole secrets in any value. */
export type Mask = <T>(value: T) => T;
export const NO_MASK: Mask = (value) => value;

/** `forms` are those of `formsOf`. */
export function maskOf(forms: string[]): Mask {
  const mask = (value: unknown): unknown => {
    if (typeof value === 'string') return forms.reduce((text, form) => text.replaceAll(form, MASK), value);
    if (typeof value !== 'object' || value === null) return value;
    return Array.isArray(value)
      ? value.map(mask)
      : Object.fromEntries(Object.entries(value).map(([key, each]) => [mask(key), mask(each)]));
  };
  // The cast is safe: only the text of strings changes.
  return forms.length === 0 ? NO_MASK : (mask as Mask);
}
