import { decodeSavedLines, type SavedLine } from '../../storage/saved-text'

/** A line of an imported file that cannot be read or expressed. The message never quotes a secret. */
export interface LineFault {
  file: 'password' | 'acl'
  line: number
  message: string
}

export interface NumberedLine extends SavedLine {
  /** Counted from 1. */
  line: number
}

/** The lines that are neither blank nor comments, without their outer spaces. */
export function meaningfulLines(file: string | Buffer): NumberedLine[] {
  return decodeSavedLines(file)
    .map(({ content, guessed }, index) => ({ line: index + 1, content: content.trim(), guessed }))
    .filter(({ content }) => content !== '' && !content.startsWith('#'))
}
