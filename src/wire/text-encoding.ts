/** Converts between text and the encodings that workspace files may have. roomd and the gateway both use it. */
import { RequestError } from './requests.ts';

export const TEXT_ENCODINGS = ['utf-8', 'utf-16le', 'utf-16be', 'windows-1252'] as const;
export type TextEncoding = (typeof TEXT_ENCODINGS)[number];

export const BYTE_ORDER_MARK = '\uFEFF';

/**
 * The characters for the bytes 0x80 to 0x9F, the only ones in which Windows-1252 differs from Latin-1. `TextDecoder`
 * cannot encode, and some versions of Node decode these bytes as Latin-1.
 */
const WINDOWS_1252_EXTRAS = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8DŽ\x8F\x90‘’“”•–—˜™š›œ\x9DžŸ';

export const isUtf16 = (encoding: TextEncoding) => encoding === 'utf-16le' || encoding === 'utf-16be';

export function stripByteOrderMark(text: string): string {
  return text.startsWith(BYTE_ORDER_MARK) ? text.slice(1) : text;
}

/** Decodes `bytes`, and keeps a byte-order mark. In UTF-16, an odd last byte is dropped. */
export function decodeText(bytes: Buffer, encoding: TextEncoding): string {
  switch (encoding) {
    case 'utf-8':
      return bytes.toString();
    case 'utf-16le':
      return bytes.toString('utf16le');
    case 'utf-16be':
      return Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % 2)))
        .swap16()
        .toString('utf16le');
    case 'windows-1252':
      return bytes
        .toString('latin1')
        .replace(/[\x80-\x9F]/g, (byte) => WINDOWS_1252_EXTRAS.charAt(byte.charCodeAt(0) - 0x80));
  }
}

/** Encodes `text`, and adds no byte-order mark. Throws a `RequestError` if the encoding lacks one of its characters. */
export function encodeText(text: string, encoding: TextEncoding): Buffer {
  switch (encoding) {
    case 'utf-8':
      return Buffer.from(text);
    case 'utf-16le':
      return Buffer.from(text, 'utf16le');
    case 'utf-16be':
      return Buffer.from(text, 'utf16le').swap16();
    case 'windows-1252':
      return Buffer.from(text.replace(/[\x80-\x9F\u0100-\u{10FFFF}]/gu, toWindows1252Byte), 'latin1');
  }
}

function toWindows1252Byte(character: string): string {
  const index = WINDOWS_1252_EXTRAS.indexOf(character);
  if (index >= 0) return String.fromCharCode(0x80 + index);
  throw new RequestError(
    'invalid_arguments',
    `The file is Windows-1252 (Latin-1) text, which cannot hold ${JSON.stringify(character)}. Nothing was changed. ` +
      'Use another character, or write the whole file again, which makes it UTF-8.',
  );
}
