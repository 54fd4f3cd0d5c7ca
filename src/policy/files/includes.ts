import { realpathSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import picomatch from 'picomatch';
import { packageFile } from '../../package.ts';
import { didYouMean } from '../names.ts';
import { pace } from '../pace.ts';
import { type Place, PolicyError, type Problem } from '../problems.ts';
import type { PolicyFile } from '../schema/file.ts';
import { type PolicyDocument, readDocument } from './document.ts';
import { download } from './download.ts';
import { type PolicyReader, whyUnreadable } from './reader.ts';

export const PACKS = ['git', 'git-remote', 'node', 'python', 'go', 'rust'];
const MAX_DEPTH = 8;

type Include = NonNullable<PolicyFile['include']>[number];

const isRemote = (file: string) => file.startsWith('https://');
const beside = (file: string, path: string) => (isAbsolute(path) ? path : join(dirname(file), path));

/** Loads a layer's main file and everything that it includes. Each file is loaded only once. */
export class LayerFiles {
  readonly documents: PolicyDocument[] = [];
  /** True if one of the files includes `warroom:roles`. */
  wantsBuiltInRoles = false;
  readonly #seen = new Set<string>();
  /** One failed download already breaks the layer, so later URLs are skipped to avoid waiting for more timeouts. */
  #hasFailedUrl = false;

  constructor(
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
    /** Returns whether an include's glob must skip a path, because it belongs to another layer, a role or a skill. */
    private readonly isAnothers: (file: string) => boolean = () => false,
  ) {}

  /** Adds a file and its includes to `documents`. Errors in the files are added to `problems` and not thrown. */
  async add(file: string, bytes: Buffer, isFirst: boolean, depth = 0): Promise<void> {
    const identity = identityOf(file);
    if (this.#seen.has(identity)) return;
    this.#seen.add(identity);
    await pace();
    let document: PolicyDocument;
    try {
      document = readDocument(file, bytes, isFirst);
    } catch (error) {
      if (!(error instanceof PolicyError)) throw error;
      this.problems.push(...error.problems);
      return;
    }
    this.documents.push(document);
    this.#attach(document);
    for (const [index, include] of (document.value.include ?? []).entries()) {
      await this.#follow(document, include, ['include', index], depth + 1);
    }
  }

  #report(
    { locate }: PolicyDocument,
    place: Place,
    message: string,
    severity: Problem['severity'] = 'error',
  ): void {
    this.problems.push(locate({ severity, place, message }));
  }

  #read(from: PolicyDocument, place: Place, file: string): Buffer | undefined {
    try {
      if (isRemote(from.file)) throw new Error('a file from a URL cannot refer to local files');
      return this.reader.read(file);
    } catch (error) {
      this.#report(from, place, `Cannot read ${file}: ${whyUnreadable(error)}.`);
      return undefined;
    }
  }

  #attach(document: PolicyDocument): void {
    for (const section of ['prompts', 'resources'] as const) {
      for (const [name, entry] of Object.entries<{ file?: string } | null>(document.value[section])) {
        const bytes =
          entry?.file && this.#read(document, [section, name, 'file'], beside(document.file, entry.file));
        if (entry && bytes) document.attachments.set(entry, bytes);
      }
    }
  }

  async #follow(
    from: PolicyDocument,
    { path, url, sha256 }: Include,
    place: Place,
    depth: number,
  ): Promise<void> {
    const complain = (message: string) => this.#report(from, place, message);
    if (depth > MAX_DEPTH) return complain(`Includes can be nested ${MAX_DEPTH} levels deep at most.`);
    if ((path === undefined) === (url === undefined)) return complain('Write a path, or { url, sha256 }.');
    if (url && !sha256)
      return complain('A URL needs its checksum. Write { url: …, sha256: … }, with what sha256sum prints.');
    if (path && sha256) return complain('Only a URL takes a checksum.');
    const pack = path && /^warroom:(.*)/.exec(path)?.[1];
    if (pack === 'roles') {
      this.wantsBuiltInRoles = true;
      return;
    }
    if (pack !== undefined && !PACKS.includes(pack))
      return complain(
        `There is no pack "${pack}".${didYouMean(pack, PACKS) || ` The packs are: ${PACKS.join(', ')}.`}`,
      );

    const found: [string, Buffer | undefined][] = [];
    try {
      if (url && sha256) {
        this.reader.guard(url);
        if (this.#hasFailedUrl) return;
        found.push([shownUrl(url), await download(url, sha256)]);
      } else if (pack) {
        const file = packageFile(`policies/${pack}.yaml`);
        found.push([file, this.reader.read(file)]);
      } else {
        const files = this.#match(from.file, path ?? '');
        if (files.length === 0) this.#report(from, place, `"${path}" matches no file.`, 'warning');
        for (const file of files) found.push([file, this.#read(from, place, file)]);
      }
    } catch (error) {
      if (url) this.#hasFailedUrl = true;
      return complain(`Cannot read ${url ? shownUrl(url) : path}: ${whyUnreadable(error)}.`);
    }
    for (const [file, bytes] of found) if (bytes) await this.add(file, bytes, false, depth);
  }

  #match(from: string, path: string): string[] {
    const { isGlob, base } = picomatch.scan(path);
    if (!isGlob || isRemote(from)) return [beside(from, path)];
    return this.reader
      .glob(path, dirname(from), beside(from, base), this.isAnothers)
      .map((file) => beside(from, file));
  }
}

/** Returns a URL without its query and credentials, which may contain a token. */
function shownUrl(url: string): string {
  const { origin = 'https://', pathname = '' } = URL.parse(url) ?? {};
  return origin + pathname;
}

function identityOf(file: string): string {
  try {
    return realpathSync(file);
  } catch {
    return file;
  }
}
