import { execFileSync } from 'node:child_process'
import { renameSync, writeFileSync } from 'node:fs'
import path from 'node:path'

const LIBRARY_SOURCE = `
#include <stdio.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long delay_ms(void) {
  long ms = 0;
  FILE *file = fopen(DELAY_FILE, "r");
  if (file && fscanf(file, "%ld", &ms) != 1) ms = 0;
  if (file) fclose(file);
  return ms;
}

static int slowly(long call, int descriptor) {
  const struct timespec step = {0, 10 * 1000 * 1000};
  for (long waited = 0; waited < delay_ms(); waited += 10) nanosleep(&step, NULL);
  return syscall(call, descriptor);
}

int fsync(int descriptor) { return slowly(SYS_fsync, descriptor); }
int fdatasync(int descriptor) { return slowly(SYS_fdatasync, descriptor); }
`

const quoted = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`

/** Makes every sync of a process take as long as on a slow card, by a preloaded library. It needs `cc`. */
export class SlowSyncs {
  /** For the processes that are to be slow. libuv would otherwise be free to go round the C library. */
  readonly environment: Record<string, string>
  private readonly delayFile: string
  private readonly library: string

  /** The loader takes a space in the folder's path for a separator. */
  constructor(private readonly folder: string) {
    this.delayFile = path.join(folder, 'delay')
    this.library = path.join(folder, 'slow-syncs.so')
    this.environment = { LD_PRELOAD: this.library, UV_USE_IO_URING: '0' }
    const define = `-DDELAY_FILE=${JSON.stringify(this.delayFile)}`
    execFileSync('cc', ['-shared', '-fPIC', define, '-o', this.library, '-xc', '-'], {
      input: LIBRARY_SOURCE,
    })
  }

  /** Also for a sync that has begun. */
  setDelay(ms: number): void {
    writeFileSync(`${this.delayFile}.new`, String(ms))
    renameSync(`${this.delayFile}.new`, this.delayFile)
  }

  /** A script that runs the program with slow syncs, for Mosquitto, which is given a clean environment. */
  wrap(program: string): string {
    const script = path.join(this.folder, path.basename(program))
    const text = `#!/bin/sh\nLD_PRELOAD=${quoted(this.library)} exec ${quoted(program)} "$@"\n`
    writeFileSync(script, text, { mode: 0o700 })
    return script
  }
}
