// `npm test`: lint, type check and every test. With arguments, only Mocha runs, and is given them.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { availableParallelism } from 'node:os'
import { ALL_PACKAGES } from './harness/debian-packages'
import { PROJECT_ROOT } from './harness/programs'
import { providePackages } from './harness/provide-packages'

// Only `npm run test:cluster` needs RabbitMQ, and it fetches that itself.
const PACKAGES = ALL_PACKAGES.filter((name) => name !== 'rabbitmq-server')
// Files start in this order, so that no long one is left to run alone at the end.
const SLOWEST_FIRST = ['package', 'browser', 'examples', 'security', 'bridges', 'behaviour', '**']
// A test spends about half of its time waiting for another process.
const WORKERS = Math.min(2 * availableParallelism(), 12)

async function succeeds(program: string, args: string[], shell = false): Promise<boolean> {
  const [status] = (await once(
    spawn(program, args, { cwd: PROJECT_ROOT, stdio: 'inherit', shell }),
    'exit',
  )) as unknown[]
  return status === 0
}

async function checksPass(): Promise<boolean> {
  const checks = ['lint', 'typecheck'].map((script) => succeeds(`npm run --silent ${script}`, [], true))
  return (await Promise.all(checks)).every(Boolean)
}

function testsPass(args: string[]): Promise<boolean> {
  const mocha = [require.resolve('mocha/bin/mocha.js'), ...(process.env.CI ? ['--forbid-pending'] : [])]
  // Workers report a file only when it has ended, so a single one is better watched without them.
  const isOneFile =
    args.filter((arg) => arg.includes('test/')).length === 1 && args.some((arg) => /^[^*]+\.mjs$/.test(arg))
  const workers = isOneFile || args.includes('--jobs') ? [] : ['--jobs', String(WORKERS)]
  return succeeds(process.execPath, [...mocha, ...(isOneFile ? [] : ['--parallel']), ...workers, ...args])
}

async function main(args: string[]): Promise<boolean> {
  const [missing, checked] = await Promise.all([providePackages(PACKAGES), args.length > 0 || checksPass()])
  if (!checked) return false
  if (missing.length > 0)
    console.warn(`Could not get ${missing.join(', ')}. The tests that need them will not run.`)
  return testsPass(args.length > 0 ? args : SLOWEST_FIRST.map((folder) => `test/${folder}/*.test.mjs`))
}

void main(process.argv.slice(2)).then((passed) => (process.exitCode = passed ? 0 : 1))
