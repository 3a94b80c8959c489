import type { EngineObserver } from './engine'

/** A warning goes both to the log and to flows that listen for events. */
export function warningsTo(observer: EngineObserver): (message: string) => void {
  return (message) => {
    observer.log('warning', message)
    observer.event({ type: 'warning', message })
  }
}

/** Each loss of stored data stands in the status as a warning of its own, and goes to Node-RED's log. */
export function lossesTo(observer: Pick<EngineObserver, 'notice'>): (message: string) => void {
  return (message) => observer.notice('data-lost', message)
}
