import { createHash, randomBytes } from 'node:crypto';
import { existsSync, linkSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { codeOf, messageOf, WarroomError } from '../errors.ts';

export interface Key {
  id: string;
  bytes: Buffer;
}

const newLine = () => randomBytes(32).toString('base64');

/** A file with a key on each line, as base64 of 32 bytes. The first seals, and any opens. It is read at each use. */
export class KeyRing {
  constructor(readonly file: string) {}

  all(): Key[] {
    const lines = this.#lines();
    const keys = lines.map((line) => Buffer.from(line, 'base64'));
    if (keys.length === 0 || lines.some((line) => !/^[A-Za-z\d+/]{43}=?$/.test(line)))
      throw new WarroomError(
        'invalid_key',
        `${this.file} should hold a key on each line, as "openssl rand -base64 32" prints one.`,
      );
    return keys.map((bytes) => ({
      id: createHash('sha256').update(bytes).digest('hex').slice(0, 12),
      bytes,
    }));
  }

  /** Of two processes that race, both use the winner's key. */
  ensure(): void {
    if (existsSync(this.file)) return;
    try {
      this.#write([newLine()], linkSync);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }

  addKey(): void {
    this.#write([newLine(), ...this.#lines()], renameSync);
  }

  dropOldKeys(): void {
    this.#write(this.#lines().slice(0, 1), renameSync);
  }

  #lines(): string[] {
    try {
      return readFileSync(this.file, 'utf8').match(/[^\s\uFEFF]+/g) ?? [];
    } catch (cause) {
      throw new WarroomError('invalid_key', `Cannot read the vault’s key: ${messageOf(cause)}.`, { cause });
    }
  }

  #write(lines: string[], putInPlace: (from: string, to: string) => void): void {
    const draft = `${this.file}.${randomBytes(6).toString('hex')}`;
    writeFileSync(draft, `${lines.join('\n')}\n`, { mode: 0o600, flush: true });
    try {
      putInPlace(draft, this.file);
    } finally {
      rmSync(draft, { force: true });
    }
  }
}
