/**
 * A seccomp filter for every process in the room. It blocks two ways around the disk quota:
 *
 * - Commands run as roomd's user, and Linux lets a process lower the priority and the resource limits of any other
 *   process of the same user. A command could starve the disk guard that way.
 * - A file's owner can move the file out of its XFS project, and therefore out of the kernel's disk quota.
 */

interface SyscallNumbers {
  /** The kernel's AUDIT_ARCH_* value. */
  architecture: number;
  /** sched_setparam, sched_setscheduler, sched_setaffinity, sched_setattr and prlimit64. */
  withPidArgument: number[];
  setpriority: number;
  ioprioSet: number;
  ioctl: number[];
}

/** The system call numbers of each ABI. A 64-bit kernel also runs 32-bit programs, which use different numbers. */
const ABIS: Record<string, SyscallNumbers> = {
  // 514 is ioctl in the x32 ABI, which otherwise shares these numbers.
  x64: {
    architecture: 0xc000003e,
    withPidArgument: [142, 144, 203, 314, 302],
    setpriority: 141,
    ioprioSet: 251,
    ioctl: [16, 514],
  },
  ia32: {
    architecture: 0x40000003,
    withPidArgument: [154, 156, 241, 351, 340],
    setpriority: 97,
    ioprioSet: 289,
    ioctl: [54],
  },
  arm64: {
    architecture: 0xc00000b7,
    withPidArgument: [118, 119, 122, 274, 261],
    setpriority: 140,
    ioprioSet: 30,
    ioctl: [29],
  },
  arm: {
    architecture: 0x40000028,
    withPidArgument: [154, 156, 241, 380, 369],
    setpriority: 97,
    ioprioSet: 314,
    ioctl: [54],
  },
};
const X32_BIT = 0x40000000;
/** This system call exists from Linux 6.17 on, and has the same number on every architecture. */
const FILE_SETATTR = 469;
/** FS_IOC_FSSETXATTR, FS_IOC_SETFLAGS and FS_IOC32_SETFLAGS. */
const FILE_ATTRIBUTE_IOCTLS = [0x401c5820, 0x40086602, 0x40046602];
const [PRIO_USER, IOPRIO_WHO_USER] = [2, 3];

/** A classic BPF instruction. `ifTrue` and `ifFalse` are the numbers of instructions that a jump skips. */
type Instruction = [opcode: number, ifTrue: number, ifFalse: number, operand: number];

const load = (offset: number): Instruction => [0x20, 0, 0, offset];
const [LOAD_SYSCALL_NUMBER, LOAD_ARCHITECTURE] = [load(0), load(4)];
/** Loads only the low 32 bits of an argument. Each checked argument is an int, so the kernel ignores the high bits. */
const loadArgument = (index: number) => load(16 + 8 * index);
const CLEAR_X32_BIT: Instruction = [0x54, 0, 0, ~X32_BIT >>> 0];
const ALLOW: Instruction = [0x06, 0, 0, 0x7fff0000];
const FAIL_WITH_EPERM: Instruction = [0x06, 0, 0, 0x00050001];

function ifEqual(value: number, block: Instruction[]): Instruction[] {
  return [[0x15, 0, block.length, value], ...block];
}

function failIfWithin(first: number, last: number): Instruction[] {
  return [[0x35, 0, 2, first], [0x25, 1, 0, last], FAIL_WITH_EPERM];
}

/** Returns the filter as an array of `struct sock_filter`. It protects roomd's threads, whose ids are in this range. */
export function buildSyscallFilter(firstThreadId: number, lastThreadId: number): Buffer {
  const allowUnlessRoomd = (argument: number) => [
    loadArgument(argument),
    ...failIfWithin(firstThreadId, lastThreadId),
    ALLOW,
  ];
  const allowUnlessUserOrRoomd = (wholeUserSelector: number) => [
    loadArgument(0),
    ...ifEqual(wholeUserSelector, [FAIL_WITH_EPERM]),
    ...allowUnlessRoomd(1),
  ];
  const allowUnlessFileAttributes = [
    loadArgument(1),
    ...FILE_ATTRIBUTE_IOCTLS.flatMap((request) => ifEqual(request, [FAIL_WITH_EPERM])),
    ALLOW,
  ];
  const rules = Object.values(ABIS).flatMap((abi) =>
    ifEqual(abi.architecture, [
      LOAD_SYSCALL_NUMBER,
      CLEAR_X32_BIT,
      ...abi.withPidArgument.flatMap((number) => ifEqual(number, allowUnlessRoomd(0))),
      ...ifEqual(abi.setpriority, allowUnlessUserOrRoomd(PRIO_USER)),
      ...ifEqual(abi.ioprioSet, allowUnlessUserOrRoomd(IOPRIO_WHO_USER)),
      ...abi.ioctl.flatMap((number) => ifEqual(number, allowUnlessFileAttributes)),
      ...ifEqual(FILE_SETATTR, [FAIL_WITH_EPERM]),
      ALLOW,
    ]),
  );
  const instructions = [LOAD_ARCHITECTURE, ...rules, ALLOW];
  const program = Buffer.alloc(8 * instructions.length);
  instructions.forEach(([opcode, ifTrue, ifFalse, operand], index) => {
    program.writeUInt16LE(opcode, 8 * index);
    program.set([ifTrue, ifFalse], 8 * index + 2);
    program.writeUInt32LE(operand, 8 * index + 4);
  });
  return program;
}
