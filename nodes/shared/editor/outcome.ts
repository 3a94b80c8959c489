import { messageOf } from '../../../lib/base/errors'
import { t } from './text'

/** A line that reports how a request to Node-RED went. A later request takes the place of an earlier one. */
export class Outcome {
  readonly element = $('<div class="mqtt-manager-outcome" role="status">')
  private latest = 0

  show(text: string, kind: 'plain' | 'waiting' | 'success' | 'failure' = 'plain'): void {
    this.latest++
    this.element.text(text).attr('data-kind', kind)
  }

  /** Waits for a request and hands its reply to `use`. If it fails, the line says why. */
  async follow<Reply>(
    request: Promise<Reply>,
    use: (reply: Reply) => void,
    waitingText = t('common.waiting'),
  ): Promise<void> {
    this.show(waitingText, 'waiting')
    const mine = this.latest
    await request.then(
      (reply) => {
        if (mine !== this.latest) return
        this.show('')
        use(reply)
      },
      (error: unknown) => {
        if (mine === this.latest) this.show(messageOf(error), 'failure')
      },
    )
  }
}
