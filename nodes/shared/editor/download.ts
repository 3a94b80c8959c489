/** Hands content to the browser as a file. A plain link to a route would lack the editor's token. */
export function download(fileName: string, content: string | Blob, type: string): void {
  const link = document.createElement('a')
  link.href = URL.createObjectURL(new Blob([content], { type }))
  link.download = fileName
  link.click()
  URL.revokeObjectURL(link.href)
}
