import { realpathSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import picomatch from 'picomatch';
import { resolvePackageFile } from '../../package.ts';
import { didYouMean } from '../../util/message-text.ts';
import { yieldIfDue } from '../../util/yield-if-due.ts';
import { type YamlPath, PolicyError, type Problem } from '../problems.ts';
import type { PolicyFile } from '../schema/policy-file.ts';
import { type PolicyDocument, parsePolicyDocument } from './policy-document.ts';
import { downloadPolicyFile } from './download.ts';
import { type PolicyReader, describeReadError } from './policy-reader.ts';

export const PACKS = ['git', 'git-remote', 'node', 'python', 'go', 'rust', 'recommended'];
const RECOMMENDED_PACK_FILE = resolvePackageFile('policies/recommended.yaml');
const MAX_INCLUDE_DEPTH = 8;

type Include = NonNullable<PolicyFile['include']>[number];

const isRemote = (file: string) => file.startsWith('https://');
const resolveFromFile = (file: string, path: string) => (isAbsolute(path) ? path : join(dirname(file), path));

/** Loads a layer's main file and everything that it includes. Each file is loaded only once. */
export class IncludeLoader {
  readonly documents: PolicyDocument[] = [];
  /** True if one of the files includes `warroom:roles`. */
  includesBuiltInRoles = false;
  readonly #loadedFiles = new Set<string>();
  /** One failed download already breaks the layer, so later URLs are skipped to avoid waiting for more timeouts. */
  #hasFailedDownload = false;

  constructor(
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
    /** Returns whether an include's glob must skip a path, because it belongs to another layer, a role or a skill. */
    private readonly shouldSkip: (file: string) => boolean = () => false,
  ) {}

  /** Adds a file and its includes to `documents`. Errors in the files are added to `problems` and not thrown. */
  async add(file: string, bytes: Buffer, isMainFile: boolean, depth = 0): Promise<void> {
    const realPath = tryRealPath(file);
    if (this.#loadedFiles.has(realPath)) return;
    this.#loadedFiles.add(realPath);
    await yieldIfDue();
    let document: PolicyDocument;
    try {
      document = parsePolicyDocument(file, bytes, isMainFile);
    } catch (error) {
      if (!(error instanceof PolicyError)) throw error;
      this.problems.push(...error.problems);
      return;
    }
    if (file === RECOMMENDED_PACK_FILE) document.isOverridable = true;
    this.documents.push(document);
    this.#readContentFiles(document);
    for (const [index, include] of (document.value.include ?? []).entries()) {
      await this.#followInclude(document, include, ['include', index], depth + 1);
    }
  }

  #report(
    { locate }: PolicyDocument,
    yamlPath: YamlPath,
    message: string,
    severity: Problem['severity'] = 'error',
  ): void {
    this.problems.push(locate({ severity, yamlPath, message }));
  }

  #read(includingDocument: PolicyDocument, yamlPath: YamlPath, file: string): Buffer | undefined {
    try {
      if (isRemote(includingDocument.file)) throw new Error('a file from a URL cannot refer to local files');
      return this.reader.read(file);
    } catch (error) {
      this.#report(includingDocument, yamlPath, `Cannot read ${file}: ${describeReadError(error)}.`);
      return undefined;
    }
  }

  #readContentFiles(document: PolicyDocument): void {
    for (const section of ['prompts', 'resources'] as const) {
      for (const [name, entry] of Object.entries<{ file?: string } | null>(document.value[section])) {
        const bytes =
          entry?.file &&
          this.#read(document, [section, name, 'file'], resolveFromFile(document.file, entry.file));
        if (entry && bytes) document.fileContents.set(entry, bytes);
      }
    }
  }

  async #followInclude(
    includingDocument: PolicyDocument,
    { path, url, sha256 }: Include,
    yamlPath: YamlPath,
    depth: number,
  ): Promise<void> {
    const reportError = (message: string) => this.#report(includingDocument, yamlPath, message);
    if (depth > MAX_INCLUDE_DEPTH)
      return reportError(`Includes can be nested ${MAX_INCLUDE_DEPTH} levels deep at most.`);
    if ((path === undefined) === (url === undefined)) return reportError('Write a path, or { url, sha256 }.');
    if (url && !sha256)
      return reportError(
        'A URL needs its checksum. Write { url: …, sha256: … }, with what sha256sum prints.',
      );
    if (path && sha256) return reportError('Only a URL takes a checksum.');
    const pack = path && /^warroom:(.*)/.exec(path)?.[1];
    if (pack === 'roles') {
      this.includesBuiltInRoles = true;
      return;
    }
    if (pack !== undefined && !PACKS.includes(pack))
      return reportError(
        `There is no pack "${pack}".${didYouMean(pack, PACKS) || ` The packs are: ${PACKS.join(', ')}.`}`,
      );

    const includedFiles: [string, Buffer | undefined][] = [];
    try {
      if (url && sha256) {
        this.reader.assertAllowed(url);
        if (this.#hasFailedDownload) return;
        includedFiles.push([toDisplayUrl(url), await downloadPolicyFile(url, sha256)]);
      } else if (pack) {
        const file = resolvePackageFile(`policies/${pack}.yaml`);
        includedFiles.push([file, this.reader.read(file)]);
      } else {
        const files = this.#expandGlob(includingDocument.file, path ?? '');
        if (files.length === 0)
          this.#report(includingDocument, yamlPath, `"${path}" matches no file.`, 'warning');
        for (const file of files) includedFiles.push([file, this.#read(includingDocument, yamlPath, file)]);
      }
    } catch (error) {
      if (url) this.#hasFailedDownload = true;
      return reportError(`Cannot read ${url ? toDisplayUrl(url) : path}: ${describeReadError(error)}.`);
    }
    for (const [file, bytes] of includedFiles) if (bytes) await this.add(file, bytes, false, depth);
  }

  #expandGlob(includingFile: string, path: string): string[] {
    const { isGlob, base } = picomatch.scan(path);
    if (!isGlob || isRemote(includingFile)) return [resolveFromFile(includingFile, path)];
    return this.reader
      .glob(path, dirname(includingFile), resolveFromFile(includingFile, base), this.shouldSkip)
      .map((file) => resolveFromFile(includingFile, file));
  }
}

/** Returns a URL without its query and credentials, which may contain a token. */
function toDisplayUrl(url: string): string {
  const { origin = 'https://', pathname = '' } = URL.parse(url) ?? {};
  return origin + pathname;
}

function tryRealPath(file: string): string {
  try {
    return realpathSync(file);
  } catch {
    return file;
  }
}
