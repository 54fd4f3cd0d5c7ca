/** Keeps the last `capacity` bytes that were pushed. Its buffer grows on demand, up to twice `capacity`. */
export class ByteWindow {
  #buffer = Buffer.alloc(0);
  #start = 0;
  #end = 0;

  constructor(private readonly capacity: number) {}

  get length(): number {
    return this.#end - this.#start;
  }

  /** Returns the kept bytes without copying them. The result is valid only until the next `push`. */
  view(): Buffer {
    return this.#buffer.subarray(this.#start, this.#end);
  }

  push(bytes: Buffer): void {
    const added = bytes.subarray(Math.max(0, bytes.length - this.capacity));
    this.#start = Math.max(this.#start, this.#end + added.length - this.capacity);
    if (this.#end + added.length > this.#buffer.length) {
      const needed = this.length + added.length;
      const hasSpace = this.#buffer.length >= Math.min(2 * needed, 2 * this.capacity);
      const target = hasSpace ? this.#buffer : Buffer.allocUnsafe(Math.min(4 * needed, 2 * this.capacity));
      this.#end = this.#buffer.copy(target, 0, this.#start, this.#end);
      this.#start = 0;
      this.#buffer = target;
    }
    this.#end += added.copy(this.#buffer, this.#end);
  }

  clear(): void {
    this.#start = this.#end = 0;
  }
}
