// Runs an installer as administrator on Windows, with one UAC prompt for it and for the service that it starts.
import { PermanentError } from '../../../base/errors'
import { attempt, failure, type CommandLine } from '../../programs'
import type { Work } from './source'

const ERROR_CANCELLED = 1223
const DECLINED = 'prompt-declined'
const POWERSHELL_FLAGS = ['-NoProfile', '-NonInteractive', '-EncodedCommand']

export class DeclinedError extends PermanentError {}

// PowerShell also ends a string at a typographic quote, which a user's name may have.
const quoted = (text: string): string => `'${text.replace(/['‘’‚‛]/g, '$&$&')}'`
const encoded = (script: string): string => Buffer.from(script, 'utf16le').toString('base64')

/** The installer has no switch to leave its service alone, so the service is put back as it was. */
function elevatedScript([file, ...args]: CommandLine): string {
  return `
$before = Get-Service mosquitto -ErrorAction SilentlyContinue
$wasRunning = $before -and $before.Status -eq 'Running'
$startType = if ($before) { $before.StartType } else { 'Manual' }
$process = Start-Process -FilePath ${quoted(file)} -ArgumentList ${quoted(args.join(' '))} -Wait -PassThru -WindowStyle Hidden -ErrorAction Stop
if (-not $wasRunning) { Stop-Service mosquitto -Force -ErrorAction SilentlyContinue }
Set-Service mosquitto -StartupType $startType -ErrorAction SilentlyContinue
exit $process.ExitCode`
}

/** Unlike Start-Process, .NET keeps the error number that tells a declined prompt, in any language. */
function promptingScript(script: string): string {
  return `
$info = New-Object Diagnostics.ProcessStartInfo "$PSHOME\\powershell.exe", '${POWERSHELL_FLAGS.join(' ')} ${encoded(script)}'
$info.Verb = 'runas'
$info.UseShellExecute = $true
$info.WindowStyle = 'Hidden'
try { $process = [Diagnostics.Process]::Start($info) } catch {
  $cause = $_.Exception.GetBaseException()
  [Console]::Error.WriteLine($cause.Message)
  if ($cause.NativeErrorCode -eq ${ERROR_CANCELLED}) { [Console]::Out.WriteLine('${DECLINED}') }
  exit 1
}
$process.WaitForExit()
exit $process.ExitCode`
}

/** The command's arguments must have no spaces in them. */
export async function runElevated(work: Work, command: CommandLine): Promise<void> {
  work.signal.throwIfAborted()
  work.progress('Installing Mosquitto: allow it in the Windows prompt')
  const script = encoded(promptingScript(elevatedScript(command)))
  const outcome = await attempt(work.machine, ['powershell', ...POWERSHELL_FLAGS, script])
  if (outcome.stdout.includes(DECLINED)) {
    throw new DeclinedError(
      'The Windows prompt for administrator rights was declined. Send the "install" command to get it again.',
    )
  }
  if (outcome.status !== 0) throw failure(command[0], outcome)
}
