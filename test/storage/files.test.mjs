import assert from 'node:assert/strict'
import { promises, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import path from 'node:path'
import { lockFolder } from '#lib/storage/folder-lock'
import { dataFolder } from '#lib/storage/folders'
import { writePrivateFile } from '#lib/storage/private-file'
import { renameWhenFree } from '#lib/storage/rename'
import { decodeSavedText } from '#lib/storage/saved-text'
import { afterTest, tempFolder } from '#test/cleanup'

describe('Files and folders', () => {
  it('text reads the same however it was saved', () => {
    const text = 'user Jürgen\ntopic Küche/#\n'
    const windows = text.replaceAll('\n', '\r\n')
    const saved = [
      Buffer.from(`\uFEFF${windows}`),
      Buffer.from(text.replaceAll('\n', '\r')),
      Buffer.from(windows, 'latin1'),
      Buffer.concat([Buffer.from('user Jürgen\n'), Buffer.from('topic Küche/#\n', 'latin1')]),
      Buffer.from(windows, 'utf16le'),
      Buffer.from(`\uFEFF${windows}`, 'utf16le'),
      Buffer.from(`\uFEFF${windows}`, 'utf16le').swap16(),
    ]
    for (const bytes of saved) assert.equal(decodeSavedText(bytes), text)
  })

  it('a private file is replaced whole, for its owner only', async () => {
    const file = path.join(tempFolder(), 'new', 'secret')
    await writePrivateFile(file, 'first')
    await writePrivateFile(file, 'second')
    assert.deepEqual([readFileSync(file, 'utf8'), statSync(file).mode & 0o777], ['second', 0o600])
    assert.deepEqual(readdirSync(path.dirname(file)), ['secret'])
  })

  it('a rename waits for a program that has the file open, as Windows needs, but not for ever', async () => {
    const [draft, file] = ['draft', 'file'].map((name) => path.join(tempFolder(), name))
    writeFileSync(draft, 'new')
    const { rename } = promises
    afterTest(() => (promises.rename = rename))
    let refusals = Infinity
    promises.rename = (...files) =>
      refusals-- > 0 ? Promise.reject(Object.assign(new Error(), { code: 'EPERM' })) : rename(...files)
    await assert.rejects(renameWhenFree(draft, file, 30), { code: 'EPERM' })
    refusals = 3
    await renameWhenFree(draft, file, 60_000)
    assert.equal(readFileSync(file, 'utf8'), 'new')
    await assert.rejects(renameWhenFree(draft, file, 60_000), { code: 'ENOENT' })
  })

  it("the data folder is the one typed, or one that no node's id can lead out of", () => {
    assert.equal(dataFolder('/u', '../../etc', ''), '/u/mqtt-broker-persistence/~2e~.~2f~..~2f~etc')
    assert.equal(dataFolder('/u', 'a1b2.c3', ''), '/u/mqtt-broker-persistence/a1b2.c3')
    assert.equal(dataFolder('/u', 'id', 'data'), '/u/data')
    assert.equal(dataFolder('/u', 'id', '"/my data/"'), '/my data')
    assert.equal(dataFolder('/u', 'id', '~/data'), path.join(homedir(), 'data'))
  })

  it('a locked folder is locked under every name, until it is released', async () => {
    const [folder, alias] = [tempFolder(), path.join(tempFolder(), 'alias')]
    symlinkSync(folder, alias)
    const lock = await lockFolder(folder)
    assert.equal(await lockFolder(alias), undefined)
    lock.release()
    ;(await lockFolder(alias)).release()
  })
})
