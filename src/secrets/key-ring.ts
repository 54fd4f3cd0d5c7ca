import { createHash, randomBytes } from 'node:crypto';
import { existsSync, linkSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { getErrorCode, getErrorMessage, WarroomError } from '../errors.ts';

export interface EncryptionKey {
  /** A short hash of the key. It is stored with each secret, to say which key encrypted it. */
  id: string;
  bytes: Buffer;
}

const generateKeyLine = () => randomBytes(32).toString('base64');

/**
 * Manages the file of the vault's encryption keys, which has one base64-encoded 32-byte key on each line. The first key
 * encrypts, and any key can decrypt. The file is read again on every use.
 */
export class KeyRing {
  constructor(readonly file: string) {}

  /** Returns the keys in the file's order. Throws if the file is unreadable, empty or malformed. */
  readKeys(): EncryptionKey[] {
    const lines = this.#readLines();
    const keys = lines.map((line) => Buffer.from(line, 'base64'));
    if (keys.length === 0 || lines.some((line) => !/^[A-Za-z\d+/]{43}=?$/.test(line)))
      throw new WarroomError(
        'invalid_key',
        `${this.file} must have one key on each line, in the format that "openssl rand -base64 32" prints.`,
      );
    return keys.map((bytes) => ({
      id: createHash('sha256').update(bytes).digest('hex').slice(0, 12),
      bytes,
    }));
  }

  /** Creates the file with one key if it is missing. If two processes race, both use the key that was linked first. */
  createIfMissing(): void {
    if (existsSync(this.file)) return;
    try {
      this.#write([generateKeyLine()], linkSync);
    } catch (error) {
      if (getErrorCode(error) !== 'EEXIST') throw error;
    }
  }

  /** Generates a key and puts it first, so that it encrypts from then on. */
  addKey(): void {
    this.#write([generateKeyLine(), ...this.#readLines()], renameSync);
  }

  /** Removes every key except the first. */
  dropOldKeys(): void {
    this.#write(this.#readLines().slice(0, 1), renameSync);
  }

  #readLines(): string[] {
    try {
      return readFileSync(this.file, 'utf8').match(/[^\s\uFEFF]+/g) ?? [];
    } catch (cause) {
      throw new WarroomError('invalid_key', `Cannot read the vault’s key: ${getErrorMessage(cause)}.`, {
        cause,
      });
    }
  }

  #write(lines: string[], moveIntoPlace: (from: string, to: string) => void): void {
    const temporaryFile = `${this.file}.${randomBytes(6).toString('hex')}`;
    writeFileSync(temporaryFile, `${lines.join('\n')}\n`, { mode: 0o600, flush: true });
    try {
      moveIntoPlace(temporaryFile, this.file);
    } finally {
      rmSync(temporaryFile, { force: true });
    }
  }
}
