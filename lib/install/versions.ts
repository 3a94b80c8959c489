import gt from 'semver/functions/gt.js'
import rsort from 'semver/functions/rsort.js'
import valid from 'semver/functions/valid.js'
import type { Installation, UpdateInfo } from './software'

/** Of names such as `v2.0.22`, the finished releases, newest first. Candidates and other tags are left out. */
export function releasesAmong(names: string[]): string[] {
  const releases = names.filter((name) => /^v?\d+\.\d+\.\d+$/.test(name)).map((name) => valid(name))
  return rsort([...new Set(releases)].filter((version) => version !== null))
}

export function isNewer(version: string | undefined, than: string | undefined): boolean {
  return version !== undefined && than !== undefined && gt(version, than)
}

export interface Findings {
  latest?: string
  installable?: string
  notes: (string | undefined)[]
}

export function updateInfo(
  installation: Installation | undefined,
  { latest, installable, notes }: Findings,
): UpdateInfo {
  const note = notes.filter(Boolean).join(' ')
  return {
    installed: installation?.version ?? null,
    latest: latest ?? null,
    installable: installable ?? null,
    updateAvailable: [latest, installable].some((version) => isNewer(version, installation?.version)),
    ...(installation && { scope: installation.scope, path: installation.binary }),
    ...(note && { note }),
    checkedAt: Date.now(),
  }
}
