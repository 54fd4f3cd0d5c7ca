/** The C library functions that Node has no API for. They are called through koffi, so roomd needs no native code. */
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import type * as Koffi from 'koffi';

/** An array of C strings, terminated by `null`. */
type CStringArray = (string | null)[];

function loadKoffi(): typeof Koffi {
  // koffi's binary is in the same directory as roomd's script, and so are the shared libraries of roomd's Node.
  const directory = dirname(process.argv[1] ?? '');
  const flavour = existsSync(`${directory}/libc.so.6`) ? 'glibc' : 'musl';
  const addon = { exports: {} };
  process.dlopen(addon, `${directory}/koffi-${process.arch}-${flavour}.node`);
  // The cast is safe because koffi's JavaScript entry point only locates this binary and re-exports it.
  return addon.exports as typeof Koffi;
}

function loadBindings() {
  const koffi = loadKoffi();
  const library = koffi.load(null);
  // The cast is safe as long as `Args` matches the C declaration.
  const declare = <Args extends unknown[]>(declaration: string) =>
    library.func(declaration) as Koffi.KoffiFunc<(...args: Args) => number>;
  return {
    errno: () => koffi.errno(),
    addressOf: (buffer: Buffer) => koffi.address(buffer),
    // These three are variadic. Fixed signatures work because Linux passes integers and pointers the same way to both.
    prctl: declare<[number, number, 0, 0, 0]>('int prctl(int, long, long, long, long)'),
    fcntl: declare<[number, number, number]>('int fcntl(int, int, long)'),
    syscall: declare<[number, number, number | bigint, number | bigint, number]>(
      'long syscall(long, uint64_t, uint64_t, uint64_t, uint64_t)',
    ),
    pipe2: declare<[Int32Array, number]>('int pipe2(_Out_ int *, int)'),
    waitpid: declare<[number, Int32Array, number]>('int waitpid(int, _Out_ int *, int)'),
    posixSpawn: declare<[Int32Array, string, Buffer, Buffer, CStringArray, CStringArray]>(
      'int posix_spawn(_Out_ int *, const char *, void *, void *, const char **, const char **)',
    ),
    attributesInit: declare<[Buffer]>('int posix_spawnattr_init(void *)'),
    setFlags: declare<[Buffer, number]>('int posix_spawnattr_setflags(void *, short)'),
    setDefaultSignals: declare<[Buffer, Buffer]>('int posix_spawnattr_setsigdefault(void *, void *)'),
    actionsInit: declare<[Buffer]>('int posix_spawn_file_actions_init(void *)'),
    actionsDestroy: declare<[Buffer]>('int posix_spawn_file_actions_destroy(void *)'),
    addDup2: declare<[Buffer, number, number]>('int posix_spawn_file_actions_adddup2(void *, int, int)'),
  };
}

let bindings: ReturnType<typeof loadBindings> | undefined;

/** Returns the bindings, which are loaded on first use. Loading works only inside a room's container. */
export function libc(): ReturnType<typeof loadBindings> {
  return (bindings ??= loadBindings());
}

export function findConstantName(table: object, number: number): string | undefined {
  return Object.entries(table).find(([, value]) => value === number)?.[0];
}

/** Creates an error with a `code` such as ENOENT, like those that Node's own functions throw. */
export function systemError(call: string, errno = libc().errno()): Error {
  const code = findConstantName(constants.errno, errno) ?? `errno ${errno}`;
  return Object.assign(new Error(`${call} failed with ${code}`), { code });
}
