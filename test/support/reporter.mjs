import Mocha from 'mocha'

/** Mocha's list of tests and failures, closed by a count that stands below the longest stack trace. */
export default class CountingReporter extends Mocha.reporters.Spec {
  epilogue() {
    super.epilogue()
    const { passes, failures, pending } = this.stats
    console.log(`${passes} passed, ${failures} failed${pending > 0 ? `, ${pending} skipped` : ''}`)
  }
}
