import js from '@eslint/js'
import { createNodeResolver, importX } from 'eslint-plugin-import-x'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

// A folder of lib/ may import only from the folders listed after it.
const LAYERS = [
  'supervisor',
  'host',
  'engines',
  'install',
  'client',
  'access',
  'storage',
  'settings',
  'mqtt',
  'base',
]

const upwardImports = LAYERS.map((layer, index) => ({
  target: `./lib/${layer}`,
  from: ['./nodes', './scripts', ...LAYERS.slice(0, index).map((above) => `./lib/${above}`)],
}))

export default defineConfig(
  { ignores: ['dist', '.cache', '.demo'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  { files: ['test/browser/**'], languageOptions: { globals: { ...globals.browser, RED: false, $: false } } },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { project: ['tsconfig.json', 'nodes/tsconfig.editor.json'] } },
    plugins: { 'import-x': importX },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/resolver-next': [
        createNodeResolver({ extensions: ['.ts'], extensionAlias: { '.js': ['.ts'] } }),
      ],
    },
    rules: {
      '@typescript-eslint/consistent-type-imports': ['error', { disallowTypeAnnotations: false }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      'import-x/no-cycle': ['error', { ignoreExternal: true }],
      'import-x/no-restricted-paths': ['error', { zones: upwardImports }],
    },
  },
  {
    files: ['lib/**'],
    rules: { 'no-restricted-imports': ['error', { patterns: ['node-red', '@node-red/*'] }] },
  },
)
